"""The model of a scan against its counts, before any reconstruction.

These load neither numba nor scipy, so that `petrecon info` stays quick.
"""
