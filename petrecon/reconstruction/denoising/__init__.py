"""The default's prior and solver on a finished image, from any scanner."""
