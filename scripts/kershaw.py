"""Solve -lap p = 3 pi^2 sin(pi x) sin(pi y) sin(pi z), with p = 0 on the faces of Kershaw's mesh.

This is the set-up of nekRS's example: only the vertices move, the first guess is zero, and the
residual must fall by 1e-8. With --eps 1 the mesh is a uniform box.
"""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

from neko_py import launch
from neko_py.backends import select_backend
from neko_py.mesh.generators.box import BoxMesh
from neko_py.mesh.mesh import Mesh
from neko_py.parallel import Communicator
from neko_py.sem.space import Space
from neko_py.solvers.krylov.gmres import Gmres
from neko_py.solvers.solver import LinearSolver
from neko_py.solvers.system import Operator

REDUCTION = 1e-8


def kershaw_mesh(comm: Communicator, elements: int, eps: float) -> Mesh:
    mesh = BoxMesh(lower=(0, 0, 0), upper=(1, 1, 1), elements=(elements,) * 3).build(comm)

    def right(s: np.ndarray) -> np.ndarray:
        return np.where(s <= 0.5, (2 - eps) * s, 1 - eps * (1 - s))

    blend = np.interp(mesh.corners[..., :1], np.array([0, 1, 2, 4, 5, 6]) / 6, [0, 0, 1, 0, 1, 1])
    across = mesh.corners[..., 1:]
    across[...] = (1 - blend) * (1 - right(1 - across)) + blend * right(across)
    mesh.corners -= 0.5
    return mesh


def solve(comm: Communicator, elements: int, eps: float, options: argparse.Namespace) -> str:
    began = time.perf_counter()
    space = Space(
        kershaw_mesh(comm, elements, eps), options.order, select_backend(options.backend, comm)
    )
    preconditioner = {"type": options.preconditioner}
    if options.preconditioner == "phmg":
        preconditioner |= {
            "smoother_iterations": options.degree,
            "pcoarsening_schedule": options.schedule,
        }
    # The tolerance is out of the way, so that the reduction alone ends the solve.
    settings = Gmres(preconditioner=preconditioner, absolute_tolerance=1e300, max_iterations=1)
    solver = LinearSolver("pressure", space, (space.mesh.zones > 0)[None], settings)
    load = 3 * np.pi**2 * space.mass * space.xp.sin(np.pi * space.coordinates).prod(axis=0)
    first = solver.solve(space.zeros(), load.copy(), Operator(1.0, 0.0)).initial_residual
    set_up = time.perf_counter() - began

    del solver
    settings = Gmres(preconditioner=preconditioner, absolute_tolerance=REDUCTION * first)
    solver = LinearSolver("pressure", space, (space.mesh.zones > 0)[None], settings)
    solver.solve(space.zeros(), space.zeros(), Operator(1.0, 0.0))
    began = time.perf_counter()
    result = solver.solve(space.zeros(), load, Operator(1.0, 0.0))
    space.backend.synchronize()
    seconds, fall = time.perf_counter() - began, result.final_residual / first
    return (
        f"{elements:>8}{eps:>6}{result.iterations:>12}{fall:>10.1e}{seconds:>10.2f}{set_up:>10.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--elements", type=int, nargs="+", default=[20], help="a side; default: 20")
    parser.add_argument("--eps", type=float, nargs="+", default=[0.3], help="default: 0.3")
    parser.add_argument("--order", type=int, default=7, help="default: 7")
    parser.add_argument("--preconditioner", choices=["phmg", "hsmg"], default="phmg")
    parser.add_argument("--degree", type=int, default=4, help="of phmg's smoother; default: 4")
    parser.add_argument("--schedule", type=int, nargs="+", help="phmg's coarser orders")
    parser.add_argument("--backend", choices=["auto", "cpu", "cuda"], default="auto")
    options, comm = parser.parse_args(), Communicator(launch.world())
    if comm.rank == 0:
        print("elements   eps  iterations      fall   solve s  set-up s", flush=True)
    with threadpool_limits(limits=1):
        for elements in options.elements:
            for eps in options.eps:
                row = solve(comm, elements, eps, options)
                if comm.rank == 0:
                    print(row, flush=True)


if __name__ == "__main__":
    main()
