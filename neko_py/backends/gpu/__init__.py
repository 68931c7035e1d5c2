"""NVIDIA and AMD GPUs, through CuPy. Importing this package does not import CuPy."""
