"""Input functions: from blood samples, from a population, or from the image."""
