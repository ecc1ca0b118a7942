"""One module per value of `method`."""
