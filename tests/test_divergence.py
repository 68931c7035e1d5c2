"""A run that blows up stops soon, says where, and spoils no checkpoint."""

import re

import numpy as np
import pytest

from neko_py import DivergenceError, Simulation
from neko_py.io.checkpoint import read_checkpoint
from tests.support.cases import UNSTABLE, every, names_in, read_table, tiny_case, tiny_channel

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


def test_a_slow_blow_up_under_a_variable_step_is_caught_early_and_left_in_no_checkpoint():
    time = {"variable_timestep": True, "end_time": 50}
    changes = UNSTABLE | {"time": time, "numerics.dealias": False, **every(5, "checkpoint")}
    simulation, message = diverge(changes | {"checkpoint_format": "chkp"})
    assert [n.replace(".chkp", ".h5") for n in names_in(".", "*.chkp")] == names_in(".", "*.h5")
    assert "ever faster" in message and simulation.clock.tstep < 110
    checkpoints = names_in(".", "fluid*.h5")
    assert checkpoints[-1] in message and names_in(".", "doubtful*.h5")
    assert np.abs(read_checkpoint(checkpoints[-1], simulation.space.mesh).fields["u"]).max() < 5


def test_an_impulsive_start_with_far_too_long_a_first_step_recovers():
    changes = {
        "time": {"variable_timestep": True, "max_timestep": 10, "end_time": 20.1},
        "fluid.initial_condition.value": ["0", "0", "0"],
        "fluid.flow_rate_force": {"direction": 1, "value": 20, "use_averaged_flow": True},
    }
    Simulation(tiny_channel(changes)).run()
    assert max(read_table("steps.csv")["cfl"]) > 100 and names_in(".", "*.h5") == ["fluid00000.h5"]
