"""The system model, and the Poisson likelihood of the counts under it."""
