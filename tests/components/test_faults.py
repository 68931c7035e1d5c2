"""An expression that only observes the flow may stop a run, but does not lose it."""

import numpy as np
import pytest

from neko_py import InputError, Simulation
from tests.support.cases import read_table, tiny_case

pytestmark = pytest.mark.usefixtures("workdir")

#: The first is not finite from the third of the four steps on.
FAULTY, MENDED = "sqrt(0.12 - t)", "sqrt(max(0.12 - t, 0))"


def stop_and_resume(changes, backend="cpu"):
    """`changes` makes them from an expression. Returns the resumed run."""
    les = {"type": "les_model", "model": "dynamic_smagorinsky"}

    def simulation(expression, folder):
        keys = {"mesh.elements": [2, 1, 1], "fluid.nut_field": "nut"} | changes(expression)
        keys["simulation_components"] = [*keys.get("simulation_components", []), les]
        keys["fluid.initial_condition.value[2]"] = "0.3 * sin(x + y)"
        return Simulation(tiny_case(keys, output_directory=folder), backend, resume=True)

    with pytest.raises(InputError, match=r"not finite at .*t = 0\.15"):
        simulation(FAULTY, "stopped").run()
    resumed, unbroken = simulation(MENDED, "stopped"), simulation(MENDED, "whole")
    assert resumed.clock.tstep == 3
    for name in resumed.fields:
        assert np.isfinite(resumed.space.backend.to_host(resumed.fields[name])).all(), name
    resumed.run()
    unbroken.run()
    for name in ("u", "v", "w", "p", "nut"):
        got, expected = (s.space.backend.to_host(s.fields[name]) for s in (resumed, unbroken))
        assert np.array_equal(got, expected), name
    return resumed


def check_a_faulty_field(backend="cpu"):
    """On several ranks, only one of them has the points at fault."""

    def changes(expression):
        local = expression.replace("- t", "- t * step(x - 5)")
        field = {"type": "user_fields", "expressions": {"a": f"1 + 0 * {local}"}}
        return {"simulation_components": [field | {"time_average": True}]}

    stop_and_resume(changes, backend)


def test_a_faulty_field():
    check_a_faulty_field()


def test_a_faulty_measure_leaves_no_row():
    def changes(expression):
        entries = {"a": {"type": "formula", "expression": expression}}
        return {"simulation_components": [{"type": "measures", "measures": entries}]}

    stop_and_resume(changes)
    assert read_table("stopped/measures.csv")["step"] == [0, 1, 2, 4]


def test_a_faulty_controller_keeps_its_state():
    def changes(expression):
        law = {"state": {"count": 0}, "update": {"count": f"count + 1 + 0 * {expression}"}}
        return {"simulation_components": [{"type": "controller", **law}]}

    assert stop_and_resume(changes).measures["count"] == 3


def test_a_faulty_stop_condition():
    stop_and_resume(lambda expression: {"time.stop_when": f"min({expression}, 0)"})
