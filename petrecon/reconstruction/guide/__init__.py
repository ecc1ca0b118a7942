"""The learned guide: a small network's estimate of the anatomy, from the counts alone."""
