"""The modules that stand in for CuPy. Add a function only once CuPy is seen to have it."""

from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.special

from tests.gpu.emulation.array import (
    REDUCTIONS,
    compute,
    elementwise,
    ndarray,
    operands,
    reduction,
)
from tests.gpu.emulation.device import device
from tests.gpu.emulation.launch import RawKernel

UFUNCS = """
    absolute abs add arccos arcsin arctan arctan2 ceil cos cosh exp floor fmod hypot isfinite isnan
    less log log10 maximum minimum multiply negative power reciprocal sign sin sinh sqrt square
    subtract tan tanh true_divide
"""
PROPERTIES = {"name": b"host emulation", "major": 8, "minor": 0, "totalGlobalMem": 40 * 2**30}
DEVICE_COUNT = 4


def empty(shape, dtype=float):
    return ndarray(device.allocate(shape, dtype))


def zeros(shape, dtype=float):
    array = empty(shape, dtype)
    device.launch("cupy memset", lambda: array._memory.fill(0))
    return array


def asarray(values, dtype=None):
    if isinstance(values, ndarray):
        return values if dtype is None or values.dtype == dtype else values.astype(dtype)
    values = np.asarray(values, dtype)
    array = empty(values.shape, values.dtype)
    array.set(values)
    return array


def ascontiguousarray(array):
    return array if _arrays([array])[0].flags.c_contiguous else array.copy()


def copyto(target, source):
    compute("copy", lambda values: values, *operands(source), out=target)


def where(condition, x, y):
    return compute("where", np.where, *_arrays([condition]), *operands(x, y))


def cross(a, b, axis=None):
    return compute("cross", lambda a, b: np.cross(a, b, axis=axis), *_arrays([a, b]))


def stack(arrays, axis=0):
    return compute("stack", lambda *parts: np.stack(parts, axis), *_arrays(arrays))


def concatenate(arrays, axis=0):
    return compute("concatenate", lambda *parts: np.concatenate(parts, axis), *_arrays(arrays))


def searchsorted(breaks, values, side):
    return compute("searchsorted", lambda *a: np.searchsorted(*a, side), *_arrays([breaks, values]))


def _arrays(items):
    if not all(isinstance(item, ndarray) for item in items):
        raise TypeError("Only device arrays can be used here")
    return items


def _module(name, *functions, **members):
    module = ModuleType(name)
    vars(module).update({function.__name__: function for function in functions}, **members)
    return module


def stand_ins():
    """The entries for `sys.modules`."""
    runtime = SimpleNamespace(
        getDeviceCount=lambda: DEVICE_COUNT,
        deviceGetPCIBusId=lambda number: f"0000:{number:02}:00.0",
        getDeviceProperties=lambda number: dict(PROPERTIES),
        setDevice=lambda number: None,
    )
    cuda = _module(
        "cupy.cuda",
        runtime=runtime,
        nvrtc=SimpleNamespace(getVersion=lambda: (12, 0)),
        alloc_pinned_memory=device.allocate_pinned,
        get_current_stream=lambda: SimpleNamespace(synchronize=device.synchronize),
    )
    cupy = _module(
        "cupy",
        *(ndarray, RawKernel, empty, zeros, asarray, ascontiguousarray, copyto),
        *(where, cross, stack, concatenate, searchsorted),
        **{name: elementwise(getattr(np, name)) for name in UFUNCS.split()},
        **{name: reduction(name) for name in REDUCTIONS},
        __version__="14.0.0",
        cuda=cuda,
        pi=np.pi,
    )
    special = {name: elementwise(getattr(scipy.special, name)) for name in ("erf", "erfc")}
    modules = cupy, cuda, _module("cupyx.scipy.special", **special)
    return {module.__name__: module for module in modules}
