"""Rigid motion: finding poses in a series of images, judging them, and reading them from tables."""
