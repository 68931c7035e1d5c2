"""A run that blows up stops soon, says where, and spoils no checkpoint."""

import re

import numpy as np
import pytest

from neko_py import DivergenceError, Simulation
from neko_py.io.checkpoint import read_checkpoint
from tests.support.cases import UNSTABLE, every, names_in, read_table, tiny_case

pytestmark = pytest.mark.usefixtures("workdir")


def diverge(changes, user=None):
    simulation = Simulation(tiny_case(changes), user=user)
    with pytest.raises(DivergenceError) as failure:
        simulation.run()
    return simulation, str(failure.value)


def test_too_long_a_step_stops_the_run_with_only_sound_checkpoints():
    simulation, message = diverge(UNSTABLE | every(1, "checkpoint"))
    assert re.search(r"CFL [\d.e+]+.* element \d+ at \(", message)
    steps = read_table("steps.csv")
    assert sum(cfl > 10 for cfl in steps["cfl"]) <= 4
    checkpoints = names_in(".", "*.h5")
    assert checkpoints and checkpoints[-1] in message
    for name in checkpoints:
        assert np.abs(read_checkpoint(name, simulation.space.mesh).fields["u"]).max() < 5


@pytest.mark.parametrize("field", ["u", "p"])
def test_a_value_that_is_not_finite_reaches_no_checkpoint(field):
    def compute(time):
        if time.tstep == 3:
            time.fields[field][4, 1, 2, 1] = np.nan

    simulation, message = diverge(every(1, "checkpoint"), {"compute": compute})
    assert simulation.clock.tstep == 3 and "no longer finite" in message
    assert field == "p" or "element 5 " in message
    assert names_in(".", "*.h5") == ["fluid00000.h5", "fluid00001.h5"]
    Simulation(tiny_case(), restart="fluid00001.h5").run()


def test_a_variable_step_does_not_hide_a_blow_up():
    def compute(time):
        time.simulation.fluid.velocity[...] *= 1.9

    time = {"variable_timestep": True, "end_time": 1e4}
    simulation, message = diverge({"time": time, "numerics.time_order": 1}, {"compute": compute})
    assert "time step has shrunk" in message and simulation.clock.tstep < 40


def test_strict_convergence_stops_at_the_first_failed_solve():
    changes = {"fluid.strict_convergence": True, "fluid.pressure_solver.max_iterations": 1}
    _, message = diverge(changes)
    assert "step 1," in message and "pressure" in message and names_in(".", "*.h5") == []


def test_a_run_that_ends_amid_a_blow_up_keeps_its_state_apart():
    def compute(time):
        if time.tstep == 4:
            time.fields["u"] *= 100

    Simulation(tiny_case(every(2, "checkpoint")), user={"compute": compute}).run()
    assert names_in(".", "*.h5") == ["doubtful00000.h5", "fluid00000.h5"]
