"""Linear solvers for the Helmholtz and Poisson problems of a step."""

from neko_py.solvers import jacobi, krylov
from neko_py.solvers.multigrid import kinds

__all__ = ["jacobi", "kinds", "krylov"]
