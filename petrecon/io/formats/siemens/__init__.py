"""Siemens' Interfile dialect: sinograms and list mode."""
