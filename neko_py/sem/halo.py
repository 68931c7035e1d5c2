"""Repeated exchanges of device values with neighbouring ranks."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from neko_py.backends import Backend
from neko_py.backends.operands import Array
from neko_py.parallel import Route
from neko_py.stopwatch import NEIGHBOURS

_TAG = 6543


class Exchange:
    """A buffer of slots, each of `width` values: those to send, then those to receive.

    `destinations` and `senders` give the rank of each slot, in ascending order.
    """

    def __init__(
        self,
        backend: Backend,
        destinations: np.ndarray,
        senders: np.ndarray,
        width: int,
        dtype: Any,
    ) -> None:
        from mpi4py import MPI

        sent = width * len(destinations)
        self._sent, self._received = slice(0, sent), slice(sent, None)
        self._buffer = backend.message_buffer(sent + width * len(senders), dtype)
        self.array = self._buffer.array
        self.received = self.array[self._received]
        self._requests = []
        mpi: Any = backend.comm.mpi
        for request, ranks, offset in (
            (mpi.Recv_init, senders, sent),
            (mpi.Send_init, destinations, 0),
        ):
            for rank, first, count in zip(*np.unique(ranks, True, False, True), strict=True):
                part = slice(int(offset + width * first), int(offset + width * (first + count)))
                self._requests.append(request(self._buffer.wire[part], int(rank), _TAG))
        self._persistent, self._timed = MPI.Prequest, backend.comm.stopwatch
        weakref.finalize(self, _free, self._requests)

    def start(self) -> None:
        self._buffer.to_wire(self._sent)
        self._persistent.Startall(self._requests)

    def finish(self) -> None:
        with self._timed(NEIGHBOURS):
            self._persistent.Waitall(self._requests)
        self._buffer.from_wire(self._received)


def _free(requests: list[Any]) -> None:
    from mpi4py import MPI

    if not MPI.Is_finalized():
        for request in requests:
            request.Free()


class Fetch:
    """Brings entry `indices[i]` of an array on rank `ranks[i]` within a kernel's reach."""

    def __init__(self, backend: Backend, ranks: np.ndarray, indices: np.ndarray) -> None:
        self._backend = backend
        ranks = np.broadcast_to(ranks, indices.shape)
        remote = ranks != backend.comm.rank
        order = np.argsort(ranks[remote], kind="stable")
        self._senders = ranks[remote][order]
        route = Route(backend.comm, self._senders)
        self._asked = backend.to_device(route.send(indices[remote][order]), np.int32)
        self._destinations = route.senders
        places = indices.astype(np.int32)
        places[remote] = ~np.argsort(order)
        #: Where each value is: an index into the array, or the complement of one into the halo.
        self.places = backend.to_device(places)
        self._exchanges: dict[Any, Exchange] = {}

    def halo(self, source: Array) -> Array | None:
        """Exchange the values of `source` that cross ranks; None if this rank has no part in it."""
        if not len(self._senders) + len(self._destinations):
            return None
        exchange = self._exchanges.get(source.dtype)
        if exchange is None:
            exchange = Exchange(self._backend, self._destinations, self._senders, 1, source.dtype)
            self._exchanges[source.dtype] = exchange
        self._backend.put(exchange.array, None, source, self._asked)
        exchange.start()
        exchange.finish()
        return exchange.received
