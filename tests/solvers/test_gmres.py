"""GMRES takes the norm of each new basis vector from sums that it already has."""

import numpy as np
import pytest

from neko_py.solvers.jacobi import Scaling
from neko_py.solvers.krylov.gmres import LeastSquares
from tests.solvers.problems import Problem, shared_box


@pytest.mark.parametrize("seed", range(5))
def test_least_squares_with_corrected_entries(seed):
    rng, size = np.random.default_rng(seed), 1 + 2 * seed
    hessenberg, problem = np.triu(rng.normal(size=(size + 1, size)), -1), LeastSquares(3.0)
    for j in range(size):
        problem.add_column(hessenberg[: j + 1, j].tolist(), rng.normal())
        problem.correct_last_entry(hessenberg[j + 1, j])
    y, squares = np.linalg.lstsq(hessenberg, 3 * np.eye(size + 1)[0])[:2]
    assert problem.solution() == pytest.approx(y, rel=1e-9)
    assert problem.residual == pytest.approx(np.sqrt(squares[0]), rel=1e-9)


@pytest.mark.parametrize("preconditioner", ["jacobi", "hsmg", "phmg"])
@pytest.mark.parametrize("iterations", [1, 2, 3, 4, 7])
def test_the_reported_residual_is_the_true_one_after_any_iteration(preconditioner, iterations):
    keys = {"type": "gmres", "preconditioner": preconditioner, "max_iterations": iterations}
    problem = Problem(shared_box(), tolerance=1e-30, strict=False, **keys)
    true = problem.true_residual(problem.solve())[0]
    assert problem.result.final_residual == pytest.approx(true, rel=1e-3, abs=1e-14)


def test_an_exact_preconditioner_leaves_a_residual_that_is_not_underestimated():
    """The mass matrix is diagonal, so the new vector is all round-off."""
    keys = {"type": "gmres", "preconditioner": "jacobi", "h1": 1e-30, "h2": 1.0}
    problem = Problem(shared_box(), tolerance=1e-14, **keys)
    assert problem.true_residual(problem.solve())[0] < 1e-14
    assert problem.result.iterations <= 4


def test_a_breakdown_is_no_blow_up(monkeypatch):
    """A preconditioner that gives zero leaves nothing to build the next vector from."""
    keys = {"type": "gmres", "preconditioner": "jacobi", "max_iterations": 5}
    problem = Problem(shared_box(), strict=False, **keys)
    monkeypatch.setattr(Scaling, "apply", lambda _, z, r, scale: z.fill(0))
    assert not problem.solve().any()
    assert problem.result.final_residual == pytest.approx(problem.result.initial_residual)
    assert not problem.result.converged
