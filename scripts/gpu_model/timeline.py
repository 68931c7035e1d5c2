"""The model: a recorded step's calls, played in order on a GPU on paper. Times are microseconds."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Gpu(NamedTuple):
    #: Bytes per microsecond that the memory sustains.
    bandwidth: float
    #: Cycles per microsecond of all multiprocessors. In each, shared memory or the first-level
    #: cache serves one wavefront or one line.
    cycles: float


GPUS = {"A100": Gpu(1350e3, 108 * 1410), "H100": Gpu(2900e3, 132 * 1750)}

#: The host's time for a launch, for a copy or an event, and to wake from a wait.
LAUNCH, OTHER_CALL, WAKE_UP = 13.0, 1.0, 10.0
#: From a launch to its start on an idle device; between two kernels; and the shortest kernel.
LAUNCH_LATENCY, KERNEL_GAP, SHORTEST_KERNEL = 3.0, 1.5, 3.0
#: A halo exchange, and the bytes per microsecond of the network and of the bus to the host.
EXCHANGE_LATENCY, LINK = 20.0, 25e3
#: The bytes of a row of a coarse matrix: 27 entries with their columns.
ROW_BYTES = 27 * 12
#: These work on the nodes that a rank shares with others.
ON_THE_SURFACE = ("pack", "unpack", "put")


class Scale(NamedTuple):
    """From the recorded rank to one of the model, which holds a cube of elements."""

    gpus: int
    volume: float
    surface: float
    #: The unknowns of the coarse level that is summed over the ranks.
    replicated: int

    @classmethod
    def of(cls, recording: dict[str, Any], gpus: int, elements: int) -> "Scale":
        summed = re.findall(r"sum of (\d+)", " ".join(recording["levels"]))
        surface = 6 * elements ** (2 / 3) / recording["shared_faces"]
        return cls(gpus, elements / recording["elements"], surface, int(summed[0]) if summed else 0)


@dataclass
class Times:
    step: float = 0.0
    kernels: Counter[str] = field(default_factory=Counter)

    @property
    def busy(self) -> float:
        return sum(self.kernels.values())

    @property
    def idle(self) -> float:
        return 1 - self.busy / self.step

    def ranking(self) -> list[tuple[str, float]]:
        return self.kernels.most_common()


def play(recording: dict[str, Any], gpu: Gpu, scale: Scale, overlaps: bool = True) -> Times:
    """Without `overlaps`, no kernel runs while NCCL passes a message."""
    player = Player(recording["traces"], gpu, scale, overlaps)
    for call in recording["calls"]:
        player.take(call)
    player.times.step = max(player.host, *player.streams.values())
    return player.times


class Player:
    """Kernels run one at a time. Messages and copies run beside them."""

    def __init__(self, traces: dict[str, Any], gpu: Gpu, scale: Scale, overlaps: bool) -> None:
        self._overlaps = overlaps
        self._traces, self._gpu, self._scale, self.times = traces, gpu, scale, Times()
        #: When the host, the multiprocessors, each stream and the latest MPI exchange are done.
        self.host = self._device = self._arrival = 0.0
        self.streams: dict[int, float] = defaultdict(float)
        self._events: dict[int, float] = defaultdict(float)
        #: The coarse solve lies between two transfers. Its sum begins its replicated part.
        self._in_coarse_solve = self._is_replicated = False
        self._last_kernel = ""

    def take(self, call: dict[str, Any]) -> None:
        kind, stream = call["call"], call.get("stream")
        if kind in ("kernel", "nccl", "memset", "graph"):
            self.host += LAUNCH
            start = max(self.streams[stream], self.host + LAUNCH_LATENCY)
            self.streams[stream] = self._run(call, start)
        elif kind == "copy":
            self.host += OTHER_CALL
            self.streams[stream] = self._run(call, max(self.streams[stream], self.host))
        elif kind == "event_record":
            self.host += OTHER_CALL
            self._events[call["event"]] = max(self.streams[stream], self.host)
        elif kind == "event_wait":
            self.host += OTHER_CALL
            self.streams[stream] = max(self.streams[stream], self._events[call["event"]])
        elif kind == "wait":
            end = self._events[call["event"]] if call["on"] == "event" else self.streams[stream]
            self.host = max(self.host, end) + WAKE_UP
        elif kind == "mpi_start":
            self._arrival = self.host + self._exchange(call["bytes"])
        elif kind == "mpi_wait":
            self.host = max(self.host, self._arrival)
        elif kind == "mpi_sum":
            self.host += self._sum()

    def _run(self, work: dict[str, Any], start: float) -> float:
        """When a piece of work in a stream or a graph ends."""
        if work["call"] == "graph":
            ends: list[float] = []
            for node in work["nodes"]:
                ends.append(self._run(node, max([start, *(ends[k] for k in node["after"])])))
            return max(ends)
        if work["call"] == "kernel":
            duration = self._kernel(work["name"], self._traces[str(work["id"])])
            self._device = max(self._device, start) + duration
            return self._device
        if work["call"] == "nccl":
            operations = work["operations"]
            sent = [operation["bytes"] for operation in operations if operation["kind"] == "send"]
            duration = self._exchange(sum(sent)) if sent else self._sum()
            if self._overlaps:
                return start + duration
            self._device = max(self._device, start) + duration
            return self._device
        is_halo = work["call"] == "copy" and work.get("stream")  # on the stream for messages
        return start + (work["bytes"] * self._scale.surface / LINK if is_halo else 0)

    def _exchange(self, sent: int) -> float:
        self._is_replicated = False
        return EXCHANGE_LATENCY + sent * self._scale.surface / LINK

    def _sum(self) -> float:
        """A tree. The right-hand side of the replicated level also crosses the link twice."""
        self._is_replicated = self._in_coarse_solve
        size = 8 * self._scale.replicated * self._in_coarse_solve
        return 15 + 2 * self._scale.gpus.bit_length() + 2 * size / LINK

    def _kernel(self, name: str, trace: dict[str, Any]) -> float:
        gpu, scale = self._gpu, self._scale
        if name == "transfer":
            self._in_coarse_solve = self._is_replicated = False
        elif (self._last_kernel, name) == ("transfer", "sparse_product"):
            self._in_coarse_solve = True
        self._last_kernel = name
        if self._in_coarse_solve:
            name, duration = "coarse solve", SHORTEST_KERNEL
            if self._is_replicated:
                duration = max(duration, scale.replicated * ROW_BYTES / gpu.bandwidth)
        else:
            size = scale.surface if name in ON_THE_SURFACE else scale.volume
            from_memory = (trace["bytes_read"] + trace["bytes_written"]) / gpu.bandwidth
            on_chip = (trace["wavefronts"] + trace["lines"]) / gpu.cycles
            duration = max(size * max(from_memory, on_chip), SHORTEST_KERNEL)
        self.times.kernels[name] += duration + KERNEL_GAP
        return duration + KERNEL_GAP
