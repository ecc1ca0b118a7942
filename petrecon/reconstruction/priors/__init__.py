"""The penalties that PPXA adds to the likelihood, and the choice of their strength."""
