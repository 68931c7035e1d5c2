"""Recording the launches and messages of a function, and replaying them as CUDA graphs.

The first call with some arguments runs the function as usual, which compiles and allocates what
it needs. The second records it. CuPy cannot change a graph, so recorded kernels read their
numbers from a table on the device: when dt changes, the function is traced again and only that
table is renewed. MPI cannot be part of a graph, so its calls cut a recording into several graphs.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Hashable
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from neko_py.backends.backend import Replays
from neko_py.backends.gpu.launches import Launch
from neko_py.backends.operands import Array

if TYPE_CHECKING:
    from neko_py.backends.gpu.backend import GpuBackend
    from neko_py.backends.gpu.routes import SideStream

#: Enough for the longest cycle of GMRES, with several right-hand sides.
MAX_RECORDINGS = 1024


class Call(NamedTuple):
    """A step of a recording other than a kernel, such as the start of an exchange."""

    function: Callable[..., None]
    arguments: tuple[Any, ...]
    #: Whether it only adds work to streams, so that a graph can hold it.
    is_stream_ordered: bool
    #: The side stream that it forks, or that it joins if an earlier call has forked it.
    branch: SideStream | None = None

    def __call__(self) -> None:
        self.function(*self.arguments)

    def signature(self) -> tuple[Any, ...]:
        return self.function, [
            (a.data.ptr, a.shape, a.dtype) if _is_on_device(a) else a for a in self.arguments
        ]

    def rebound(self, stand_in: Callable[[Array], Array]) -> Call:
        arguments = tuple(stand_in(a) if _is_on_device(a) else a for a in self.arguments)
        return self._replace(arguments=arguments)


Step = Launch | Call


class Recording:
    def __init__(self, backend: GpuBackend, steps: list[Step], given: list[Array]) -> None:
        """It keeps alive all that its steps use, but for the arrays `given` by the caller."""
        self._backend = backend
        self._signatures, self._numbers = [step.signature() for step in steps], _numbers_of(steps)
        self._table = rest = backend.to_device(np.array(self._numbers, float))
        stand_in = partial(_unowned_view, backend.xp, [array.data.mem for array in given])
        for step in steps:
            if isinstance(step, Launch):
                step.rebind(rest, stand_in)
                rest = rest[len(step.kernel.reals) :]
        self._steps = [s.rebound(stand_in) if isinstance(s, Call) else s for s in steps]
        self.calls: list[Any] = []
        marked = zip(_fit_graphs(steps), self._steps, strict=True)
        for fits_a_graph, group in itertools.groupby(marked, itemgetter(0)):
            stretch = [step for _, step in group]
            # Not so a lone message: NCCL needs all ranks to capture it, and others have kernels.
            is_lone_kernel = len(stretch) == 1 and isinstance(stretch[0], Launch)
            if fits_a_graph and backend.uses_graphs and not is_lone_kernel:
                self.calls.append(_capture(backend, stretch).launch)
            else:
                self.calls += stretch

    def does_the_same(self, steps: list[Step]) -> bool:
        """Whether they differ from the recorded ones in their numbers at most."""
        return self._signatures == [step.signature() for step in steps]

    def take_numbers(self, steps: list[Step]) -> None:
        numbers = _numbers_of(steps)
        if numbers != self._numbers:
            self._numbers = numbers
            self._backend.upload(self._table, np.array(numbers, float))


def _unowned_view(cupy: Any, memories: list[Any], array: Array) -> Array:
    """The array, or if it lies in one of these memories, a view that does not keep it alive."""
    if not array.size or not any(array.data.mem is memory for memory in memories):
        return array
    memory = cupy.cuda.UnownedMemory(array.data.ptr, array.nbytes, None, array.data.device_id)
    return cupy.ndarray(array.shape, array.dtype, cupy.cuda.MemoryPointer(memory, 0))


def _numbers_of(steps: list[Step]) -> list[float]:
    return [number for step in steps if isinstance(step, Launch) for number in step.numbers()]


def _is_on_device(argument: Any) -> bool:
    return hasattr(getattr(argument, "data", None), "ptr")


def _fit_graphs(steps: list[Step]) -> list[bool]:
    """Which steps a graph can hold. It takes both ends of a branch, or neither."""
    fits = [isinstance(step, Launch) or step.is_stream_ordered for step in steps]
    forks: dict[SideStream, int] = {}
    branches = []
    for place, step in enumerate(steps):
        if isinstance(step, Call) and step.branch:
            if step.branch in forks:
                branches.append((forks.pop(step.branch), place))
            else:
                forks[step.branch] = place
    assert not forks, "a replayed function must finish the messages that it starts"
    # Leaving out the ends of one branch may cut another.
    while cut := [(a, b) for a, b in branches if fits[a] and not all(fits[a:b])]:
        for fork, join in cut:
            fits[fork] = fits[join] = False
    return fits


def _capture(backend: GpuBackend, steps: list[Step]) -> Any:
    """The default stream cannot be captured, but it can run a graph from another."""
    with backend.capture_stream as stream:
        stream.begin_capture()
        try:
            for step in steps:
                step()
        finally:
            graph = stream.end_capture()
    return graph


class _Entry:
    """What is known of one function with one set of arguments."""

    __slots__ = ("arrays", "numbers", "recording", "version")

    def __init__(self, arrays: list[Any]) -> None:
        self.arrays = [weakref.ref(array) for array in arrays]
        self.recording: Recording | None = None
        self.numbers: list[float] = []
        self.version = -1


class GpuReplays(Replays):
    """NCCL needs all ranks to capture and replay alike. So nothing here depends on an address or
    a size, which differ between ranks, without their agreement.
    """

    def __init__(self, backend: GpuBackend, context: Callable[[], Hashable]) -> None:
        self._backend, self._context = backend, context
        self._entries: dict[tuple[Any, ...], _Entry] = {}
        self._version = 0

    def outdate(self) -> None:
        self._version += 1

    def __call__(self, function: Callable[..., None], *arguments: Any) -> None:
        backend = self._backend
        # A profile times the parts of the function, so it has to be called.
        if backend.traced is not None or backend.comm.stopwatch.synchronize:
            return function(*arguments)
        # A bound method would tie its object to this one, and delay the release of its memory.
        key: list[Any] = [getattr(function, "__func__", function), self._context()]
        arrays, numbers = [], []
        for argument in arguments:
            if isinstance(argument, float):
                numbers.append(argument)
            elif isinstance(argument, backend.xp.ndarray):
                arrays.append(argument)
                key.append(id(argument))
            else:
                key.append(argument)
        entry = self._entries.get(tuple(key))
        if entry is None or any(reference() is None for reference in entry.arrays):
            self._add(tuple(key), arrays)
            return function(*arguments)
        if entry.version != self._version or entry.numbers != numbers:
            self._renew(entry, backend.trace(function, *arguments), arrays)
            entry.version, entry.numbers = self._version, numbers
        assert entry.recording
        for call in entry.recording.calls:
            call()

    def _add(self, key: tuple[Any, ...], arrays: list[Any]) -> None:
        entries = self._entries
        for old in [k for k, e in entries.items() if any(a() is None for a in e.arrays)]:
            del entries[old]
        if len(entries) >= MAX_RECORDINGS:
            entries.clear()
        entries[key] = _Entry(arrays)

    def _renew(self, entry: _Entry, steps: list[Step], given: list[Array]) -> None:
        recording = entry.recording
        if recording and self._backend.route.all_agree(recording.does_the_same(steps)):
            recording.take_numbers(steps)
        else:
            entry.recording = Recording(self._backend, steps, given)
