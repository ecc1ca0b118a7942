"""PETSIRD list mode."""
