"""Linear solvers for the Helmholtz and Poisson problems of a step."""

from neko_py.solvers import cg, gmres, jacobi
from neko_py.solvers.multigrid import hsmg

__all__ = ["cg", "gmres", "hsmg", "jacobi"]
