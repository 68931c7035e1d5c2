"""Smoothed aggregation (Vanek, Mandel and Brezina, Computing 56, 1996), within each rank."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from neko_py.solvers.multigrid.matrices import SplitMatrix

#: A link is strong at this fraction of its row's most negative entry. Between the layers of a
#: stretched trilinear mesh, the links that must not count reach a quarter.
STRENGTH = 0.35


def coarsen(matrix: SplitMatrix) -> tuple[sparse.csr_array, SplitMatrix]:
    """The prolongation P = (1 - omega A / diag A) T from aggregates T, and the matrix P' A P."""
    count, owned = len(matrix.ids), np.flatnonzero(matrix.owned)
    aggregates = _aggregates(matrix.local[owned][:, owned])
    aggregate_ids = np.zeros(count, np.int64)
    aggregate_ids[owned] = aggregates + matrix.comm.offset(aggregates.max(initial=-1) + 1)
    ids, columns = np.unique(matrix.summed(aggregate_ids), return_inverse=True)
    tentative = sparse.csr_array((np.ones(count), (np.arange(count), columns)), (count, len(ids)))

    product = (matrix.local @ tentative).tocoo()
    rows, column_ids, values = matrix.complete_rows(product.row, ids[product.col], product.data)
    values = values * (-1.5 / matrix.jacobi_radius * matrix.inverse_diagonal[rows])
    ids, columns = np.unique(np.concatenate([column_ids, aggregate_ids]), return_inverse=True)
    entries = np.append(values, np.ones(count)), (np.append(rows, np.arange(count)), columns)
    prolongation = sparse.csr_array(entries, (count, len(ids)))
    return prolongation, replace(
        matrix, local=(prolongation.T @ matrix.local @ prolongation).tocsr(), ids=ids
    )


def _aggregates(links: sparse.csr_array) -> np.ndarray:
    """The aggregate of each unknown, counted from 0."""
    from pyamg.aggregation import standard_aggregation
    from pyamg.strength import classical_strength_of_connection

    if not links.nnz:
        return np.arange(links.shape[0])
    links = sparse.csr_matrix(
        (links.data, links.indices.astype("i4"), links.indptr.astype("i4")), links.shape
    )
    strong = classical_strength_of_connection(links, theta=STRENGTH, norm="min")
    members = standard_aggregation((strong + strong.T).tocsr())[0].tocoo()
    # An unknown with no strong link stands alone, so that constants stay in the coarse space.
    aggregates = members.shape[1] + np.arange(links.shape[0])
    aggregates[members.row] = members.col
    return np.unique(aggregates, return_inverse=True)[1]
