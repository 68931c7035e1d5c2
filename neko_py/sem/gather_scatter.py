"""Assembly: the sum over the copies of each node, on the device."""

from __future__ import annotations

from typing import Any

import numpy as np

from neko_py.backends import Backend
from neko_py.backends.operands import Array, BorderGroups, NodeGroups
from neko_py.mesh.ranges import ranges
from neko_py.sem.halo import Exchange
from neko_py.sem.sharing import Sharing


class GatherScatter:
    """All copies of a node get the very same bits, since every rank adds in the same order."""

    def __init__(self, backend: Backend, sharing: Sharing) -> None:
        self._backend = backend
        self._slot_ranks = sharing.slot_ranks
        self._exchanges: dict[tuple[Any, int], Exchange] = {}
        border, sent_nodes = np.unique(sharing.slot_nodes, return_inverse=True)

        def copies(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            counts = sharing.counts[nodes]
            return _starts(counts), sharing.members[ranges(sharing.starts[nodes], counts)]

        def on_device(*arrays: np.ndarray) -> list[Array]:
            return [backend.to_device(array, np.int32) for array in arrays]

        inner = np.setdiff1d(np.flatnonzero(sharing.counts > 1), border, assume_unique=True)
        # In the order of their last copy, groups reach back into memory that is still cached.
        inner = inner[
            np.argsort(sharing.members[sharing.starts[inner] + sharing.counts[inner] - 1])
        ]
        counts = sharing.counts[inner]
        pairs, quads = (copies(inner[counts == size])[1].reshape(-1, size) for size in (2, 4))
        others = copies(inner[(counts != 2) & (counts != 4)])
        self._inner = NodeGroups(*on_device(pairs, quads, *others)) if len(inner) else None

        # A node's own term is the first slot that it sends; the others are received slots.
        slots = len(sent_nodes)
        nodes = np.concatenate([np.arange(len(border)), sent_nodes])
        ranks = np.concatenate([np.full(len(border), sharing.comm.rank), sharing.slot_ranks])
        terms = np.concatenate([np.unique(sent_nodes, True)[1], slots + np.arange(slots)])
        terms, term_starts = terms[np.lexsort((ranks, nodes))], _starts(np.bincount(nodes))
        self._border = BorderGroups(*on_device(*copies(border), sent_nodes, term_starts, terms))

    def __call__(self, field: Array) -> None:
        """Assemble a field of one or three components in place."""
        exchange = self._exchange(field) if len(self._slot_ranks) else None
        if exchange:
            self._backend.pack(exchange.array, field, self._border)
            exchange.start()
        if self._inner:
            self._backend.gather_scatter(field, self._inner)
        if exchange:
            exchange.finish()
            self._backend.unpack(field, exchange.array, self._border)

    def _exchange(self, field: Array) -> Exchange:
        key = field.dtype, len(field) if field.ndim == 5 else 1
        if key not in self._exchanges:
            ranks = self._slot_ranks
            self._exchanges[key] = Exchange(self._backend, ranks, ranks, key[1], key[0])
        return self._exchanges[key]


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)])
