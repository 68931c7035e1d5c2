"""Filters that scale the modes of each element."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legvander

from neko_py.backends.operands import Array, with_transposes
from neko_py.sem import basis
from neko_py.sem.space import Space


class ModalFilter:
    """Scales the mode of degree k by `gains[k]`, in each direction.

    The modes are Legendre's P_k or, with `boyd`, P_k - P_(k-2), which are zero on the facets.
    """

    def __init__(self, space: Space, gains: np.ndarray, boyd: bool = False) -> None:
        modes = legvander(basis.gll(space.n)[0], space.order)
        if boyd:
            modes[:, 2:] -= modes[:, :-2].copy()
        self._backend = space.backend
        matrix = modes * gains @ np.linalg.inv(modes)
        self._matrices = space.backend.to_device(with_transposes(matrix))

    def __call__(self, out: Array, values: Array) -> None:
        """Filter a field with any number of components. `out` may be `values`."""
        if out.size:
            shape = -1, *out.shape[-3:]
            self._backend.transfer(out.reshape(shape), values.reshape(shape), self._matrices)
