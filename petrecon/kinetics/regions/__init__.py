"""From an image and its labels to regional curves."""
