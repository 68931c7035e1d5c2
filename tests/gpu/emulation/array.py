"""Device arrays: NumPy underneath, but queued on the stream and closed to NumPy.

Only what is listed here exists, so a call that CuPy lacks cannot slip through.
"""

import operator
from types import SimpleNamespace

import numpy as np

from tests.gpu.emulation.device import device

SCALARS = (bool, int, float, np.bool_, np.integer, np.floating)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, memory):
        self._memory = memory

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed; use .get()")

    def __array_function__(self, function, *_):
        raise TypeError(f"numpy.{function.__name__} was given a device array")

    @property
    def __cuda_array_interface__(self):
        """How a GPU-aware MPI finds the memory. It does not wait for the stream."""
        return self._memory.__array_interface__ | {"stream": 1}

    @property
    def data(self):
        return SimpleNamespace(ptr=self._memory.ctypes.data if self.size else 0)

    @property
    def flags(self):
        flags = self._memory.flags
        return SimpleNamespace(c_contiguous=flags.c_contiguous, f_contiguous=flags.f_contiguous)

    def __repr__(self):
        return f"<device array {self.shape} of {self.dtype}>"

    def __len__(self):
        return len(self._memory)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        key = _checked_key(key)
        if not any(isinstance(part, ndarray) for part in key):
            return ndarray(self._memory[key if any(part is ... for part in key) else (*key, ...)])
        return compute("index", lambda values, *key: values[key], self, *key)

    def __setitem__(self, key, value):
        def assign(values, value, *key):
            values[key] = value

        key, (value,) = _checked_key(key), operands(value)
        assign(self._memory.copy(), *_bare([value, *key]))
        device.launch("cupy assign", lambda: assign(*_bare([self, value, *key])))

    def fill(self, value):
        if not isinstance(value, SCALARS):
            raise ValueError("fill takes a scalar")
        self[...] = value

    def reshape(self, *shape):
        view = self._memory.reshape(*shape)
        if not self.size or np.may_share_memory(view, self._memory):
            return ndarray(view)
        return self.copy().reshape(*shape)

    def ravel(self):
        return (self if self.flags.c_contiguous else self.copy()).reshape(-1)

    def transpose(self, *axes):
        return ndarray(self._memory.transpose(*axes))

    def view(self, dtype):
        return ndarray(self._memory.view(dtype))

    def copy(self):
        return self.astype(self.dtype)

    def astype(self, dtype):
        return compute("copy", lambda values: values.astype(dtype), self)

    def take(self, indices, axis=None):
        return compute("take", lambda values, at: values.take(at, axis), self, *operands(indices))

    def get(self, stream=None, order="C", out=None, blocking=True):
        if out is None:
            out = np.empty(self.shape, self.dtype)
        _check_host_side(self, out)
        if not out.flags.c_contiguous:
            raise RuntimeError("`out` cannot be specified when copying to non-contiguous ndarray")
        source = self if self.flags.c_contiguous else self.copy()
        device.download(out, source._memory, blocking)
        return out

    def set(self, arr, stream=None):
        _check_host_side(self, arr)
        if not self.flags.c_contiguous:
            raise RuntimeError("Cannot set to non-contiguous array")
        device.upload(self._memory, arr)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())


def _check_host_side(array, host):
    if not isinstance(host, np.ndarray):
        raise TypeError("Only numpy.ndarray can be copied to or from a device array")
    if host.dtype != array.dtype:
        raise TypeError(f"{host.dtype} does not match the device array's {array.dtype}")
    if host.shape != array.shape:
        raise ValueError(f"Shape mismatch: {host.shape} and {array.shape}")


def _checked_key(key):
    key = key if isinstance(key, tuple) else (key,)
    for part in key:
        if not isinstance(part, ndarray | slice | int | np.integer | type(...) | None):
            raise TypeError(f"a device array cannot be indexed with {type(part)}")
        if isinstance(part, ndarray) and part.dtype == bool:
            device.synchronize()  # the host must learn how many entries the mask picks
    return key


def operands(*items):
    for item in items:
        if not isinstance(item, (ndarray, *SCALARS)):
            raise TypeError(f"Unsupported type {type(item)}")
    return items


def _bare(items):
    return [item._memory if isinstance(item, ndarray) else item for item in items]


def compute(name, function, *inputs, out=None):
    """Queue `function` of the inputs' values as one launch."""

    def result():
        with np.errstate(all="ignore"):
            return np.asarray(function(*_bare(inputs)))

    # A trial on whatever the memory holds gives the shape, the type and any error at once.
    trial = result()
    if out is None:
        out = ndarray(device.allocate(trial.shape, trial.dtype))
    elif not isinstance(out, ndarray):
        raise TypeError(f"Unsupported type {type(out)}")
    else:
        np.copyto(np.empty(out.shape, out.dtype), trial, "same_kind")

    def work():
        with np.errstate(all="ignore"):
            out._memory[...] = result()

    if out.size:
        device.launch(f"cupy {name}", work)
    return out


def elementwise(ufunc):
    def apply(*inputs, out=None):
        if len(inputs) != ufunc.nin:
            raise TypeError(f"{ufunc.__name__} takes {ufunc.nin} arguments")
        return compute(ufunc.__name__, ufunc, *operands(*inputs), out=out)

    return apply


def reduction(name):
    def apply(array, axis=None, keepdims=False):
        function = operator.methodcaller(name, axis=axis, keepdims=keepdims)
        return compute(name, function, *operands(array))

    return apply


REDUCTIONS = ["sum", "mean", "max", "min", "all", "any", "argmax", "argmin"]
_ARITHMETIC = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.true_divide,
    "pow": np.power, "mod": np.remainder, "and": np.bitwise_and, "or": np.bitwise_or,
}  # fmt: skip
_OTHER_OPERATORS = {
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal,
    "ne": np.not_equal, "neg": np.negative, "abs": np.absolute, "invert": np.invert,
}  # fmt: skip


def _add_methods():
    for name in ("shape", "dtype", "ndim", "size", "itemsize", "nbytes", "strides"):
        setattr(ndarray, name, property(operator.attrgetter(f"_memory.{name}")))
    for name in REDUCTIONS:
        setattr(ndarray, name, reduction(name))
    for name, ufunc in (_ARITHMETIC | _OTHER_OPERATORS).items():
        apply = elementwise(ufunc)
        setattr(ndarray, f"__{name}__", apply)
        if name in _ARITHMETIC:
            setattr(ndarray, f"__r{name}__", lambda a, b, apply=apply: apply(b, a))
            setattr(ndarray, f"__i{name}__", lambda a, b, apply=apply: apply(a, b, out=a))


_add_methods()
