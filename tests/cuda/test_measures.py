"""Every kind of measure on the CUDA back end."""

import pytest

from tests.cuda.compare import compare_back_ends
from tests.support.cases import read_table
from tests.support.measures import Hooks, assert_first_row, known_flow

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("gpu", "workdir")]


@pytest.mark.parametrize("dimension", [3, pytest.param(2, marks=pytest.mark.long)])
def test_measures_match_the_cpu_and_the_exact_values(dimension):
    case, expected = known_flow(dimension)
    compare_back_ends(case, user=Hooks())
    assert_first_row(read_table("cuda/measures.csv"), expected)
