"""Finding a scan's poses from its counts, and putting them into its system model."""
