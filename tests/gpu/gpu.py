"""The device of the CUDA tests: a real GPU where there is one, and otherwise the emulation."""

import functools
from contextlib import nullcontext

from neko_py.backends.gpu import devices
from tests.gpu.emulation import emulated


@functools.cache
def why_no_gpu():
    """None if there is a GPU that CuPy can use."""
    if devices.driver_version() is None:
        return devices.NO_DRIVER
    try:
        return None if devices.import_cupy().cuda.is_available() else "no GPU is visible"
    except devices.NoDevice as error:
        return error.cause


def gpu_or_emulation():
    """A context in which the back end "cuda" works."""
    return emulated() if why_no_gpu() else nullcontext()
