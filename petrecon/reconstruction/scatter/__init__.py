"""Estimating a scan's scatter from its own emission data."""
