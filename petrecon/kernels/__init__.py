"""Tools for fast code: compiling with numba, threads, vectors and Gaussian filters."""
