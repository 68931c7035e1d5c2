"""Measure how a run grows with its mesh and its ranks, on a channel that is read from a file.

iterations  pressure iterations on each number of ranks
size        CPU time and memory on one rank, for the mesh and for ten times its elements
memory      the peak memory of each rank, with field files and a checkpoint
messages    messages, bytes and reductions of a step, and of a pressure iteration
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neko_py.mesh.generators import BoxMesh
from tests.support.meshes import all_elements, write_nmsh

#: The default elements along x, y and z, order, and numbers of ranks.
DEFAULTS = {
    "iterations": ([24, 24, 24], 2, [1, 2, 3, 4, 8, 16]),
    "size": ([14, 14, 14], 7, [1]),
    "memory": ([16, 16, 16], 7, [1, 16]),
    "messages": ([8, 8, 8], 7, [8]),
}


def channel(folder: Path, elements: Sequence[int], options: argparse.Namespace) -> dict[str, Any]:
    """A disturbed flow between walls. Elements keep their size, so the problem keeps its kind."""
    box = BoxMesh(
        lower=(0, 0, 0),
        upper=tuple(elements),
        elements=tuple(elements),
        periodic=(True, False, True),
        grading=(1, 3 if elements[1] > 2 else 1, 1),
        symmetric_grading=(False, True, False),
    )
    mesh = write_nmsh(folder / f"{box.element_count}.nmsh", all_elements(box))
    # Waves as long as the box call on the coarse grid, and waves of two elements on the smoother.
    x, y, z = (f"(2 * pi * {axis} / {count})" for axis, count in zip("xyz", elements, strict=True))
    short = [f"({max(count // 2, 1)} * {s})" for s, count in zip((x, y, z), elements, strict=True)]
    waves = [
        f"0.1 * sin({a}) * cos({b}) + 0.1 * cos({c})"
        for a, b, c in ((x, z, short[2]), (z, x, short[0]), (x, z, short[0]))
    ]
    velocity = [
        f"sin({y} / 2) * ({mean} + {wave})" for mean, wave in zip((1, 0, 0), waves, strict=True)
    ]
    dt, pressure = 0.6 / options.order**2, {"preconditioner": options.preconditioner}
    return {
        "mesh_file": str(mesh),
        "time": {"timestep": dt, "end_time": (options.steps - 0.5) * dt},
        "numerics": {"polynomial_order": options.order, "time_order": 3, "dealias": True},
        "fluid": {
            "Re": 500,
            "initial_condition": {"type": "expression", "value": velocity},
            "boundary_conditions": [{"type": "no_slip", "zone_indices": [3, 4]}],
            "pressure_solver": pressure | {"absolute_tolerance": options.tolerance},
            "strict_convergence": True,
            "output_control": "nsamples",
            "output_value": 1,
        },
        "output_partitions": True,
    }


def measure(ranks: int, elements: Sequence[int], options: argparse.Namespace) -> list[Any]:
    """What each rank reports; see scaling_rank.py."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tiny = [3, 3, max(2, math.ceil(ranks / 9))]
        cases = [channel(folder, counts, options) for counts in (tiny, elements)]
        (folder / "cases.json").write_text(json.dumps(cases))
        command = [sys.executable, str(Path(__file__).with_name("scaling_rank.py"))]
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        for _ in range(2):
            subprocess.run([*launcher, *command], cwd=folder, check=True, stdin=subprocess.DEVNULL)
            reports = json.loads((folder / "reports.json").read_text())
            # Compiling takes time and memory, so it calls for a run that finds the cache filled.
            if options.what in ("iterations", "messages") or not any(
                r["compiled"] for r in reports
            ):
                return reports
    sys.exit("The kernels were compiled in two runs running. Is numba's cache writable?")


def iterations(options: argparse.Namespace) -> None:
    print("ranks  total  change  pressure iterations of each step")
    first = 0
    for ranks in options.ranks:
        counts = [
            step["pressure"] for step in measure(ranks, options.elements, options)[0]["steps"]
        ]
        first = first or sum(counts)
        print(f"{ranks:5}{sum(counts):7}{sum(counts) / first - 1:+8.1%} ", *counts)


def size(options: argparse.Namespace) -> None:
    print("elements  set-up s    step s  memory MB  pressure iterations")
    nx, ny, nz = options.elements
    rows = []
    for elements in ([nx, ny, nz], [5 * nx, ny, 2 * nz]):
        (report,) = measure(1, elements, options)
        # The first step ends the set-up, and the last one writes files.
        first, *steps, _ = report["steps"]
        seconds, count = (np.mean([step[key] for step in steps]) for key in ("seconds", "pressure"))
        set_up = report["build_seconds"] + first["seconds"]
        rows.append([math.prod(elements), set_up, seconds, report["bytes"] / 1e6, count])
        print("{:8}{:10.2f}{:10.3f}{:11.0f}{:21.1f}".format(*rows[-1]))
    print("   ratio{1:10.1f}{2:10.1f}{3:11.1f}{4:21.2f}".format(*np.divide(rows[1], rows[0])))


def memory(options: argparse.Namespace) -> None:
    print("ranks  interpreter MB  least MB  most MB  first row / most")
    first = 0.0
    for ranks in options.ranks:
        reports = measure(ranks, options.elements, options)
        base, used = (np.array([r[key] for r in reports]) / 1e6 for key in ("base_bytes", "bytes"))
        first = first or used.max()
        print(
            f"{ranks:5}{base.mean():16.0f}{used.min():10.1f}{used.max():9.1f}"
            f"{first / used.max():18.1f}"
        )


def messages(options: argparse.Namespace) -> None:
    """Those of the rank that sends most, in the last step that writes no file."""
    keys = "exchanges", "messages", "bytes", "reductions", "reduced bytes"
    for ranks in options.ranks:
        reports = measure(ranks, options.elements, options)
        report = max(reports, key=lambda report: report["steps"][-2]["traffic"].get("all bytes", 0))
        step = report["steps"][-2]
        print(
            f"{ranks} ranks, {report['elements']} elements a rank, {report['neighbours']} "
            f"neighbours, {report['slots']} shared values; {step['pressure']} pressure and "
            f"{step['velocity']} velocity iterations\n{'':26}" + "".join(f"{k:>15}" for k in keys)
        )
        for label, region, calls in (
            ("a step", "all", 1),
            ("a pressure iteration", "Pressure_solve", step["pressure"]),
            ("  of which coarse solve", "HSMG_coarse_solve", step["pressure"]),
            ("a velocity iteration", "Velocity_solve", step["velocity"]),
        ):
            counts = (step["traffic"].get(f"{region} {key}", 0) / calls for key in keys)
            print(f"{label:26}" + "".join(f"{count:15,.1f}" for count in counts))


def main() -> None:
    parser = argparse.ArgumentParser(
        "scripts/scaling", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=DEFAULTS)
    parser.add_argument("--elements", type=int, nargs=3, help="along x, y and z")
    parser.add_argument("--order", type=int)
    parser.add_argument("--ranks", type=int, nargs="+", help="size always takes one")
    parser.add_argument("--preconditioner", choices=["hsmg", "phmg"], default="hsmg")
    parser.add_argument("--tolerance", type=float, default=1e-7, help="of pressure; default: 1e-7")
    parser.add_argument("--steps", type=int, default=10, help="at least 3; default: 10")
    options = parser.parse_args()
    if options.steps < 3:
        parser.error("--steps must be at least 3")
    for key, default in zip(("elements", "order", "ranks"), DEFAULTS[options.what], strict=True):
        setattr(options, key, getattr(options, key) or default)
    sys.stdout.reconfigure(line_buffering=True)
    commands = {command.__name__: command for command in (iterations, size, memory, messages)}
    commands[options.what](options)


if __name__ == "__main__":
    main()
