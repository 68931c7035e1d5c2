"""Hold up the thread that writes in the background, and watch the steps go on."""

import os
import threading
from contextlib import chdir, contextmanager
from pathlib import Path
from unittest import mock

from neko_py import Simulation
from tests.support.cases import contents_of, every, names_in, tiny_case

#: Only a test that fails waits this long.
PATIENCE = 60


def in_background():
    return threading.current_thread() is not threading.main_thread()


class Disk:
    """Writes in the background wait until `released` is set, and then meet any `fault`."""

    def __init__(self):
        self.reached, self.released = threading.Event(), threading.Event()
        self.fault, self._pwrite = None, os.pwrite

    def pwrite(self, *arguments):
        if in_background():
            self.reached.set()
            assert self.released.wait(PATIENCE), "the steps did not go on"
            if self.fault:
                raise self.fault
        return self._pwrite(*arguments)


@contextmanager
def held_disk():
    disk = Disk()
    try:
        with mock.patch.object(os, "pwrite", disk.pwrite):
            yield disk
    finally:
        disk.released.set()


def in_steps(simulation, actions):
    """Call `actions[k]` in step k. A hook would make the steps wait for their files."""
    step = simulation.equations.step

    def watched(*arguments):
        actions.get(simulation.clock.tstep, lambda: None)()
        return step(*arguments)

    simulation.equations.step = watched
    return simulation


def writing_case(changes=None):
    """Seven steps, of which steps 3 and 6 write a checkpoint and every kind of series."""
    components = [
        {"type": "user_stats", "fields": ["u"], **every(3)},
        {"type": "fluid_stats", "avg_direction": "x", "set_of_stats": "basic", **every(3)},
        {"type": "curl", "output_filename": "curl", "output_format": "vtkhdf", **every(3)},
        {"type": "slice", "origin": [1, 1, 0], "normal": [1, 0, 0], **every(3)},
    ]
    keys = {
        "time.end_time": 0.35,
        "simulation_components": components,
        "output_precision": "double",
        "checkpoint_format": "chkp",
        **every(3, "checkpoint"),
        **every(3, "fluid.output"),
    }
    return tiny_case(keys | (changes or {}))


def files_of(folder):
    """The bytes of all files, less the table that has the wall time."""
    return {name: data for name, data in contents_of(folder).items() if name != "steps.csv"}


def check_steps_overtake_their_files(case, backend="cpu", folder="."):
    """Step 3's files are written after step 4, with the bytes that `step()` gives. Collective."""
    stepped, held = Path(folder, "stepped").absolute(), Path(folder, "held").absolute()
    for path in (stepped, held):
        path.mkdir(parents=True, exist_ok=True)
    with chdir(stepped):
        simulation = Simulation(case, backend, strict=True)
        while not simulation.finished:
            simulation.step()

    with chdir(held), held_disk() as disk:
        seen, simulation = [], Simulation(case, backend, strict=True)

        def look():
            seen.append((names_in(held, "[!.]*"), (held / "field0.nek5000").read_bytes()))

        def release():
            look()
            assert simulation.comm.rank or disk.reached.wait(PATIENCE)
            assert (held / ".fluid00000.h5.partial").exists()
            simulation.comm.barrier()
            disk.released.set()

        in_steps(simulation, {3: look, 5: release}).run()
    simulation.comm.barrier()
    assert seen[0] == seen[1], "a file or an index appeared before its bytes were written"
    got, expected = files_of(held), files_of(stepped)
    assert sorted(got) == sorted(expected) and "fluid00002.h5" in got
    assert [name for name in expected if got[name] != expected[name]] == []
