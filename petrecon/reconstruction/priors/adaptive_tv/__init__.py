"""The default prior."""
