"""Attenuation, normalisation, randoms, scatter, dead time, calibration and motion. Each function works alone."""
