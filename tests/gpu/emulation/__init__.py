"""Runs the CUDA back end without a GPU: kernels built by g++, behind a stand-in for CuPy."""

import sys
from contextlib import contextmanager

from tests.gpu.emulation.compiler import KernelFault
from tests.gpu.emulation.device import device
from tests.gpu.emulation.modules import stand_ins

__all__ = ["KernelFault", "device", "emulated"]


@contextmanager
def emulated():
    """Within the block, `import cupy` gives the stand-in, which is also what this yields."""
    modules = stand_ins()
    real = {name: sys.modules[name] for name in modules if name in sys.modules}
    sys.modules.update(modules)
    try:
        yield modules["cupy"]
        device.synchronize()  # a fault may still be waiting in the stream
    finally:
        device.reset()
        for name in modules:
            del sys.modules[name]
        sys.modules.update(real)
