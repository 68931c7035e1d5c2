"""Cases that run in a moment, and ways to look at what a run wrote."""

import csv
import json
import math
from pathlib import Path

from neko_py import Case

TAYLOR_GREEN = ["sin(x) * cos(y) * cos(z)", "-cos(x) * sin(y) * cos(z)", "0"]

#: Changes that make `tiny_case` blow up after a few sound steps.
UNSTABLE = {
    "fluid.Re": 1e5,
    "fluid.initial_condition.value[2]": "1 + 0.3 * sin(x + y)",
    "time": {"timestep": 0.7, "end_time": 50},
}


def tiny_case(changes=None, /, **top_level):
    """The `case` object of four steps of a Taylor-Green vortex on eight elements of order 3.

    `changes` maps paths such as "time.end_time" to values, where None removes the key.
    """
    solver = {"absolute_tolerance": 1e-10, "max_iterations": 400}
    case = Case.from_dict(
        {
            "mesh": {
                "type": "box",
                "lower": [0, 0, 0],
                "upper": [2 * math.pi] * 3,
                "elements": [2, 2, 2],
                "periodic": [True, True, True],
            },
            "time": {"end_time": 0.2, "timestep": 0.05},
            "numerics": {"polynomial_order": 3, "time_order": 3, "dealias": True},
            "fluid": {
                "scheme": "pnpn",
                "Re": 100,
                "initial_condition": {"type": "expression", "value": TAYLOR_GREEN},
                "velocity_solver": {"type": "cg", "preconditioner": "jacobi", **solver},
                "pressure_solver": {"type": "gmres", "preconditioner": "hsmg", **solver},
                "output_control": "never",
            },
        }
    )
    for path, value in {**(changes or {}), **top_level}.items():
        case.params[path] = value
    return json.loads(case.to_json())["case"]


def tiny_channel(changes=None, /, **top_level):
    """Plane Poiseuille flow, u = 1 - y^2, between the walls y = -1 (zone 3) and 1 (zone 4)."""
    channel = {
        "mesh.lower": [0, -1, 0],
        "mesh.upper": [4, 1, 3],
        "mesh.periodic": [True, False, True],
        "fluid.initial_condition.value": ["1 - y^2", "0", "0"],
        "fluid.boundary_conditions": [{"type": "no_slip", "zone_indices": [3, 4]}],
        "fluid.source_terms": [{"type": "constant", "values": [0.02, 0, 0]}],
    }
    return tiny_case(channel | (changes or {}), **top_level)


def every(steps, prefix="output"):
    """The two keys of a schedule in steps."""
    return {f"{prefix}_control": "tsteps", f"{prefix}_value": steps}


def write_case(path, case):
    Path(path).write_text(json.dumps({"version": 1.0, "case": case}, indent=2))
    return Path(path)


def read_table(path):
    """A CSV file as a list of numbers for each column."""
    with open(path) as file:
        reader = csv.DictReader(file)
        rows = list(reader)
    return {column: [float(row[column]) for row in rows] for column in reader.fieldnames}


def names_in(folder, pattern="*"):
    return sorted(path.name for path in Path(folder).glob(pattern))


def contents_of(folder):
    """The bytes of every file below a folder."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}
