"""Calls of every kernel on random data, in the forms that a run uses.

They serve to compare one back end with another, to compile all kernels, and to time them.
"""

from neko_py.backends.samples.elements import element_samples
from neko_py.backends.samples.sample import Sample, largest_difference, tolerance
from neko_py.backends.samples.vectors import vector_samples

__all__ = ["Sample", "element_samples", "largest_difference", "tolerance", "vector_samples"]
