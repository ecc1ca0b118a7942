"""The two forms of PPXA, for any prior."""
