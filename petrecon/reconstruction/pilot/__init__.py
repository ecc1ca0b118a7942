"""A quick first image, and what is measured on it: noise levels and a time basis."""
