"""The CPU back end: numba kernels written with explicit vectors."""
