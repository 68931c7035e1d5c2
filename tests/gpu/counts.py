"""What a step asks of the GPU, counted under emulation: `python -m tests.gpu.counts CASE STEP`.

The CPU takes the steps before, and hands over through a checkpoint. Under mpiexec, the
counts are those of rank 0.
"""

import sys
import tempfile
from collections import Counter
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path

from neko_py import Case, Simulation, launch
from neko_py.backends.gpu.sources import specialise
from neko_py.parallel import Communicator
from neko_py.physics.fluid import StepReport
from tests.gpu.emulation import device, emulated
from tests.gpu.emulation.device import Counts

#: The stated peak of an A100 with 40 GB, in bytes a second.
A100_BANDWIDTH = 1555e9


@dataclass
class StepCounts:
    device: Counts
    report: StepReport
    points: int
    #: The bytes that the launches of each kernel move.
    traffic: Counter

    @property
    def iterations(self):
        return self.report.pressure.iterations + self.report.velocity.iterations


def bytes_moved(name, constants, arguments):
    """Every array of a launch moves whole and once; twice if it is updated in place."""
    parameters = specialise(name, constants, arguments).parameters
    given = {parameter.name: value for parameter, value in zip(parameters, arguments, strict=True)}
    if "fields" in given:  # only the first rows of a basis are in use
        given["fields"] = given["fields"][: given["count"]]
    return sum(
        given[key].nbytes * (2 if written and key != "out" else 1)
        for key, kind, written in parameters
        if kind == "array" and given[key] is not None
    )


def count_step(case, step):
    """Count one step of a `Case`. Needs the emulation, and an empty working folder."""
    case.params["output_at_end"], case.params["output_checkpoints"] = False, True
    case.params["checkpoint_control"], case.params["checkpoint_value"] = "tsteps", step - 2
    on_cpu = Simulation(case, "cpu")
    for _ in range(step - 2):
        on_cpu.step()
    case.params["output_checkpoints"] = False
    simulation = Simulation(case, "cuda", restart=next(Path().rglob("*.h5")))
    simulation.step()  # the first step builds the work arrays

    backend, traffic = simulation.space.backend, Counter()
    plain_launch = backend.launch

    def measured_launch(name, constants, *arguments):
        traffic[name] += bytes_moved(name, constants, arguments)
        plain_launch(name, constants, *arguments)

    backend.launch = measured_launch
    with device.counting() as counts:
        report = simulation.step()
    assert simulation.clock.tstep == step
    return StepCounts(counts, report, simulation.space.size, traffic)


def show(step):
    counts, total = step.device, step.traffic.total()
    for name, launches in Counter(counts.launches).most_common():
        print(f"{name:16}{launches:5} launches{step.traffic[name] / 1e6:10.1f} MB")
    print(
        f"{step.report.pressure.iterations} pressure and {step.report.velocity.iterations} "
        f"velocity iterations, on {step.points:,} points\n"
        f"{len(counts.launches)} launches, {counts.synchronisations} synchronisations, "
        f"{len(counts.allocations)} allocations\n"
        f"{len(counts.copies)} copies, the largest of {max(counts.copies)} bytes\n"
        f"{total / 1e6:.0f} MB, or {total / step.points:.0f} bytes a point: as a model, "
        f"{1e3 * total / A100_BANDWIDTH:.2f} ms at an A100's bandwidth"
    )


if __name__ == "__main__":
    loaded = Case.load(Path(sys.argv[1]).resolve())
    comm = Communicator(launch.world())
    with tempfile.TemporaryDirectory() as scratch, chdir(comm.broadcast(scratch)), emulated():
        counted = count_step(loaded, int(sys.argv[2]))
        comm.barrier()
    if comm.rank == 0:
        show(counted)
