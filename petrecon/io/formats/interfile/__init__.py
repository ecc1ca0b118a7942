"""Interfile, as STIR writes it."""
