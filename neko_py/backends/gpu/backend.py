"""CuPy arrays and the CUDA kernels of `kernels/`, all on CuPy's current stream.

This file and devices.py make every CuPy call of a run, apart from array arithmetic.
docs/clusters.md lists the calls.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from neko_py.backends.backend import Backend, MessageBuffer
from neko_py.backends.gpu import devices, sources
from neko_py.backends.gpu.gpu_aware import gpu_aware_mpi
from neko_py.backends.operands import Array
from neko_py.errors import NekoError
from neko_py.parallel import Communicator
from neko_py.stopwatch import REDUCTION

log = logging.getLogger(__name__)

COMPILER_OPTIONS = ("--std=c++17",)
#: Uploads of up to this many bytes wait their turn in pinned memory, so the host need not.
STAGING_BYTES = 1 << 16
#: An absent array: eight bytes of zeros.
_NULL = np.uint64(0)


class DeviceMemoryError(NekoError):
    """The GPU cannot hold this rank's share of the case."""


class GpuBackend(Backend):
    """Building one is collective, and raises `devices.NoDevice` on all ranks if any has no GPU."""

    def __init__(self, comm: Communicator, name: str = "cuda") -> None:
        super().__init__(comm)
        self.name = name
        self.device = devices.claim_device(comm, name)
        self.xp = devices.import_cupy()
        self.gpu_aware, self.gpu_aware_reason = gpu_aware_mpi(comm)
        self.description = f"{name} ({self.device.name}, {self.device.memory / 2**30:.0f} GiB)"
        if comm.size > 1:
            route = "from GPU to GPU" if self.gpu_aware else "through the host"
            self.description += f", messages {route} ({self.gpu_aware_reason})"
        # CuPy builds `flags` anew at each use, which takes ten times as long as reading this.
        quick = hasattr(self.xp.ndarray, "_c_contiguous")
        self._is_contiguous = attrgetter("_c_contiguous" if quick else "flags.c_contiguous")
        self._launchers: dict[tuple[Any, ...], _Launcher] = {}
        self._sums: dict[tuple[Any, Any], np.ndarray] = {}
        self._staging, self._staged = self._pinned(STAGING_BYTES, np.uint8), 0
        # Kernels run one after another, so all reductions can share this.
        self._workspace = self.zeros(sources.REDUCTION_SPACE), self.zeros(1, np.uint32)

    def launch(self, name: str, constants: dict[str, Any], *arguments: Any) -> None:
        key: list[Any] = [name, *constants.values()]
        device_array, is_contiguous = self.xp.ndarray, self._is_contiguous
        for argument in arguments:
            if isinstance(argument, device_array):
                assert is_contiguous(argument), f"{name} needs contiguous arrays"
                key.append(argument.dtype)
            else:
                key.append(argument is None)
        launcher = self._launchers.get(tuple(key))
        if launcher is None:
            with self.comm.stopwatch.compiling():
                source = sources.specialise(name, constants, arguments)
                launcher = _Launcher(self.xp, source, arguments, self._workspace)
            self._launchers[tuple(key)] = launcher
        launcher(arguments)

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
        try:
            return self.xp.zeros(shape, dtype)
        except MemoryError as error:
            raise DeviceMemoryError(
                f"the GPU of rank {self.comm.rank} ({self.device.name}, "
                f"{self.device.memory / 2**30:.1f} GiB) is full. {error} Use more GPUs with one "
                "rank each, fewer elements, a lower order or a smaller projection_space_size, "
                "or run with `--backend cpu`."
            ) from None

    def to_host(self, array: Array) -> np.ndarray:
        values = array.get()
        if values.size:  # then `get` has waited for the stream
            self._staged = 0
        return values

    def upload(self, target: Array, values: np.ndarray) -> None:
        assert target.flags.c_contiguous, "upload needs a contiguous target"
        size = target.size * target.itemsize
        if size > STAGING_BYTES:
            target.set(np.ascontiguousarray(values, target.dtype))
            self.synchronize()  # the caller is free to change `values`
        elif size:
            # The copy reads its source later, so a place is reused only after the host has waited.
            if self._staged + size > STAGING_BYTES:
                self.synchronize()
            place = self._staging[self._staged : self._staged + size]
            self._staged += -(-size // 16) * 16
            staged = place.view(target.dtype).reshape(target.shape)
            staged[...] = values
            target.set(staged)

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()
        self._staged = 0

    def message_buffer(self, count: int, dtype: DTypeLike) -> MessageBuffer:
        array = self.zeros(count, dtype)
        if self.gpu_aware:
            return _DeviceBuffer(array, array, self)
        return _PinnedBuffer(array, self._pinned(count, dtype), self)

    def sum_over_ranks(self, values: Array) -> None:
        mpi = self.comm.mpi
        if mpi is None or not values.size:
            return
        from mpi4py import MPI

        assert values.flags.c_contiguous, "sum_over_ranks needs a contiguous array"
        if self.gpu_aware:
            self.synchronize()
            with self.comm.stopwatch(REDUCTION):
                mpi.Allreduce(MPI.IN_PLACE, values, MPI.SUM)
            return
        key = values.shape, values.dtype
        wire = self._sums.get(key)
        if wire is None:
            wire = self._sums[key] = self._pinned(values.size, values.dtype).reshape(values.shape)
        values.get(out=wire)  # follows the last copy out of `wire` in the stream, and waits
        with self.comm.stopwatch(REDUCTION):
            mpi.Allreduce(MPI.IN_PLACE, wire, MPI.SUM)
        values.set(wire)

    def _pinned(self, count: int, dtype: DTypeLike) -> np.ndarray:
        """Host memory that the GPU copies to and from while the host goes on."""
        memory = self.xp.cuda.alloc_pinned_memory(max(count, 1) * np.dtype(dtype).itemsize)
        return np.frombuffer(memory, dtype, count)


@dataclass
class _DeviceBuffer(MessageBuffer):
    """MPI reads and writes the device array itself, but knows nothing of the stream."""

    backend: Backend

    def to_wire(self, part: slice) -> None:
        self.backend.synchronize()


@dataclass
class _PinnedBuffer(MessageBuffer):
    backend: Backend

    def to_wire(self, part: slice) -> None:
        wire = self.wire[part]
        if wire.size:
            self.array[part].get(out=wire)  # waits for the stream
        else:
            self.backend.synchronize()  # the last `from_wire` may still be reading

    def from_wire(self, part: slice) -> None:
        wire = self.wire[part]
        if wire.size:
            self.array[part].set(wire)


class _Launcher:
    """One compiled kernel. CuPy checks no argument against it, so each gets its exact type.

    CuPy passes a Python int as `long long` and a float as `double`.
    """

    def __init__(
        self, cupy: Any, source: sources.KernelSource, arguments: Sequence[Any], workspace: Any
    ) -> None:
        self._numbers: list[tuple[int, Any]] = []
        self._absent: list[int] = []
        for place, (parameter, value) in enumerate(zip(source.parameters, arguments, strict=True)):
            on_device = isinstance(value, cupy.ndarray)
            if parameter.kind != "array":
                assert not on_device, f"{source.name}: {parameter.name} must be a number"
                self._numbers.append((place, int if parameter.kind == "index" else float))
            elif value is None:
                self._absent.append(place)
            else:
                assert on_device, f"{source.name}: {parameter.name} must be a device array"
        self._workspace = workspace if source.reduces else ()
        self._blocks, self._block = source.blocks, (source.threads,)
        self._kernel = _compile(cupy, source)

    def __call__(self, arguments: Sequence[Any]) -> None:
        values = [*arguments, *self._workspace]
        for place, kind in self._numbers:
            values[place] = kind(values[place])
        for place in self._absent:
            values[place] = _NULL
        self._kernel((int(self._blocks(arguments[0])),), self._block, tuple(values))


def _compile(cupy: Any, source: sources.KernelSource) -> Any:
    kernel = cupy.RawKernel(source.text, source.name, COMPILER_OPTIONS)
    try:
        kernel.compile(log_stream=_COMPILER_LOG)
    except OSError:  # the cache's disk has filled up
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
        kernel.compile(log_stream=_COMPILER_LOG)
    return kernel


class _CompilerLog:
    """CuPy writes here whenever it has compiled a kernel, and never for one from its cache."""

    def write(self, text: str) -> None:
        _announce()


_COMPILER_LOG = _CompilerLog()


@cache
def _announce() -> None:
    if devices.keeps_kernels():
        log.info("Compiling kernels for this GPU; later runs load them from a cache.")
    else:
        log.info("Compiling kernels for this GPU; a writable CUPY_CACHE_DIR would keep them.")
