"""One module or package per format of raw data and images."""
