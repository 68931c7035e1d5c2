"""A raw kernel that checks what CuPy takes on trust: its arguments and the device's limits."""

import itertools
import re

import numpy as np

from tests.gpu.emulation.array import ndarray
from tests.gpu.emulation.compiler import HostKernel, KernelFault
from tests.gpu.emulation.device import device

MAX_THREADS, MAX_BLOCKS, MAX_SHARED_BYTES = 1024, 2**31 - 1, 48 * 1024


class RawKernel:
    def __init__(self, code, name, options=()):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")
        self.name, self._host = name, HostKernel(code, name)
        declared = re.search(rf"\b{name}\(([^)]*)\)\s*{{", code)[1].split(",")
        self._restricted = [i for i, text in enumerate(declared) if "__restrict__" in text]
        if self._host.shared_bytes > MAX_SHARED_BYTES:
            raise KernelFault(f"{name} takes {self._host.shared_bytes} bytes of shared memory")

    def compile(self, log_stream=None):
        """The kernel was built when it was made."""

    def __call__(self, grid, block, args):
        blocks = self._extent("grid", grid, MAX_BLOCKS)
        threads = self._extent("block", block, min(self._host.most_threads, MAX_THREADS))
        parameters = self._host.parameters
        if not isinstance(args, tuple) or len(args) != len(parameters):
            raise KernelFault(f"{self.name} takes a tuple of {len(parameters)} arguments")
        values = b"".join(map(self._encode, range(len(args)), parameters, args))
        self._check_aliases(args)
        backwards = device.backwards

        def work(keep_alive=args):
            self._host.run(blocks, threads, values, backwards)

        device.launch(self.name, work)

    def _extent(self, what, extents, limit):
        if not isinstance(extents, tuple) or extents[1:] not in ((), (1,), (1, 1)):
            raise KernelFault(f"{self.name}: the {what} {extents} is not a tuple of one dimension")
        if not isinstance(extents[0], int | np.integer) or not 1 <= extents[0] <= limit:
            raise KernelFault(f"{self.name}: a {what} of {extents[0]} is outside 1 to {limit}")
        return extents[0]

    def _check_aliases(self, args):
        """A GPU may read a __restrict__ array through a cache that does not see writes."""
        places = {
            i: (array.data.ptr, array.nbytes)
            for i, array in enumerate(args)
            if isinstance(array, ndarray) and array.size
        }
        for i, j in itertools.product(places.keys() & self._restricted, places):
            written = "*" in (self._host.parameters[i].access, self._host.parameters[j].access)
            if i != j and written and places[i] == places[j]:
                raise KernelFault(f"{self.name}: argument {i} is __restrict__, but is also {j}")

    def _encode(self, position, parameter, argument):
        wanted = f"{parameter.dtype}{'' if parameter.access == ' ' else ' pointer'}"
        if isinstance(argument, ndarray):
            given, value = f"{argument.dtype} pointer", np.uint64(argument.data.ptr)
            if not argument.flags.c_contiguous:
                given = "strided array"
        elif parameter.access != " " and isinstance(argument, np.uint64) and argument == 0:
            given, value = wanted, argument  # a null pointer
        elif isinstance(argument, bool | int | float | np.generic):
            value = np.array(argument)  # CuPy passes Python's numbers with 64 bits
            given = str(value.dtype)
        else:
            given = type(argument).__name__
        if given != wanted:
            raise KernelFault(f"{self.name}: argument {position} must be {wanted}, not {given}")
        return value.tobytes().ljust(8, b"\0")
