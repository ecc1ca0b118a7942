"""CASToR's scanner descriptions, list mode, histograms and norms, as version 3.1 documents them."""
