"""The aggregates of the algebraic multigrid."""

import numpy as np
import pytest
from scipy import sparse

from neko_py.solvers.multigrid.aggregation import STRENGTH, _aggregates


def chain(weights):
    """The Laplacian of unknowns in a row, with these links between them."""
    weights = np.array(weights, float)
    diagonal = np.append(weights, 0) + np.append(0, weights)
    return sparse.diags_array([-weights, diagonal, -weights], offsets=[-1, 0, 1]).tocsr()


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        ([1, 1, 1, 1, 1], [0, 0, 1, 1, 1, 1]),
        ([1, 0.1, 1, 0.1, 1], [0, 0, 1, 1, 2, 2]),
        ([0, 1, 0], [1, 0, 0, 2]),
        ([0, 0], [0, 1, 2]),
    ],
)
def test_aggregates_follow_the_strong_links(weights, expected):
    assert _aggregates(chain(weights)).tolist() == expected


def test_a_rank_may_own_no_unknowns():
    assert _aggregates(sparse.csr_array((0, 0))).size == 0


@pytest.mark.parametrize("is_product", [False, True])
def test_the_aggregates_are_those_of_pyamg(is_product):
    """A product's rows are not sorted, and their order decides between equal neighbours."""
    pyamg = pytest.importorskip("pyamg")
    random = np.random.default_rng(0)
    for count in range(5, 200, 3):
        places = random.integers(0, count, (2, 2 * count), dtype=np.int32)
        links = sparse.csr_array((random.normal(-1, 1, 2 * count), places), (count, count))
        links = links @ abs(links) if is_product else links + links.T
        strong = pyamg.strength.classical_strength_of_connection(links, STRENGTH, norm="min")
        members = pyamg.aggregation.standard_aggregation((strong + strong.T).tocsr())[0].tocoo()
        expected = members.shape[1] + np.arange(count)
        expected[members.row] = members.col
        assert _aggregates(links).tolist() == np.unique(expected, return_inverse=True)[1].tolist()
