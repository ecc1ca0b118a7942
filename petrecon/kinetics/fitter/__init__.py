"""The one fitter: its options, weights, delay and t*, and the errors and flags of its results."""
