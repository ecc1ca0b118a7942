"""Undoing the prior's bias: in frames for regional curves, and in the image wherever the counts clearly differ."""
