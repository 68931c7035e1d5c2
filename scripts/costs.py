"""Time pairs of runs past a cylinder that differ in one feature, a step of each in turn."""

import statistics
import tempfile
import time
from typing import Any

import numpy as np

from neko_py import Simulation

PROFILE = "4 * 1.5 * y * (0.41 - y) / 0.41^2"
WARM_UP, STEPS = 30, 200


def cylinder(folder: str, inflow: str = PROFILE, slab: bool = False) -> Simulation:
    conditions = [
        {"type": "velocity_value", "zone_indices": ["inlet"], "value": [inflow, 0, 0]},
        {"type": "outflow", "zone_indices": ["outlet"]},
        {"type": "no_slip", "zone_indices": ["bottom", "top", "cylinder"]},
    ]
    case: dict[str, Any] = {
        "mesh": {"type": "cylinder_in_channel"},
        "mesh_transforms": [{"type": "extrude", "length": 1, "layers": 1}] * slab,
        "output_directory": tempfile.mkdtemp(dir=folder),
        "time": {"timestep": 1e-4, "end_time": 1},
        "numerics": {"polynomial_order": 7, "time_order": 3, "dealias": True},
        "fluid": {
            "mu": 1e-3,
            "initial_condition": {"type": "uniform", "value": [PROFILE, 0, 0]},
            "boundary_conditions": conditions,
            "velocity_solver": {"absolute_tolerance": 1e-9},
            "pressure_solver": {"absolute_tolerance": 1e-7},
            "output_control": "never",
        },
    }
    return Simulation(case, backend="cpu", strict=True)


def compare(label: str, *runs: Simulation) -> None:
    seconds: list[list[float]] = [[], []]
    for _ in range(WARM_UP + STEPS):
        for run, own in zip(runs, seconds, strict=True):
            began = time.perf_counter()
            run.step()
            own.append(time.perf_counter() - began)
    first, second = (np.array(own[WARM_UP:]) for own in seconds)
    apart = np.abs(runs[0].fields["u"] - runs[1].fields["u"]).max()
    print(
        f"{label:34}{1e3 * first.mean():9.2f}{1e3 * second.mean():9.2f}"
        f"{second.sum() / first.sum():8.3f}{statistics.median(second / first):8.3f}{apart:12.1e}"
    )


def main() -> None:
    print(f"{'':34}{'ms':>9}{'ms':>9}{'ratio':>8}{'median':>8}{'u differs':>12}")
    # So faint a pulse leaves the solvers the same work.
    pulsed = f"{PROFILE} * (1 + 1e-12 * sin(20 * t - 9 * y) * exp(-y * t))"
    with tempfile.TemporaryDirectory() as folder:
        compare("2-D, and a slab", cylinder(folder), cylinder(folder, slab=True))
        for name, slab in ("2-D", False), ("slab", True):
            runs = (cylinder(folder, inflow, slab) for inflow in (PROFILE, pulsed))
            compare(f"{name}: steady inflow, and pulsed", *runs)


if __name__ == "__main__":
    main()
