"""A run: built from a case, then advanced step by step or to its end."""

from __future__ import annotations

import copy
import logging
import math
import time
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController, threadpool_limits

from neko_py import launch
from neko_py.backends import select_backend
from neko_py.components import RunView
from neko_py.components.outputs import Outputs
from neko_py.components.stability import StabilityWatch
from neko_py.components.time_limit import TimeLimit, seconds_in
from neko_py.errors import DivergenceError, InputError, NekoError, on_all_ranks
from neko_py.io.checkpoint import Checkpoint
from neko_py.parallel import Communicator
from neko_py.physics.fluid import Fluid, StepReport
from neko_py.physics.hooks import FieldSet
from neko_py.preparation import CaseSource, FileName, Preparation
from neko_py.sem.space import Space

log = logging.getLogger(__name__)


class Simulation:
    """The flow that a case describes: a `Case`, a dict, or the name of a case file.

    `user` is a Python file, or a module, dict or object with hooks, and `restart` a checkpoint;
    they take the place of the keys `user_file` and `restart_file`. `strict` makes an unknown key
    an error. `comm` is an mpi4py communicator, by default all ranks. All ranks make every call.

    Building a simulation checks all input and writes nothing; output begins with the first step.
    """

    def __init__(
        self,
        case: CaseSource,
        backend: str = "auto",
        user: Any = None,
        restart: FileName | None = None,
        strict: bool = False,
        comm: Any = None,
    ) -> None:
        self._created_at = time.monotonic()
        self.comm = Communicator(launch.world() if comm is None else comm)
        with threadpool_limits(limits=1, user_api="blas"):  # the ranks fill the cores
            self._build(Preparation(case, self.comm, user, restart, strict), backend)
        self._thread_pools = ThreadpoolController().select(user_api="blas")
        self._watch = StabilityWatch(advects=self.settings.fluid.advection)
        limit = seconds_in(self.settings.job_timelimit)
        self._time_limit = TimeLimit(limit, self._created_at, self.comm)
        self._started = self._out_of_time = self._finalized = self._broken = False

    def _build(self, preparation: Preparation, backend_name: str) -> None:
        settings = self.settings = preparation.settings
        #: The case in the 1.0 layout, as it stood after the `startup` hook.
        self.params = preparation.params
        self.clock, self._hooks = preparation.clock, preparation.hooks
        folder = preparation.output_folder()
        backend = select_backend(backend_name, self.comm)
        mesh = preparation.mesh()
        checkpoint = preparation.checkpoint(mesh)
        if checkpoint:
            self.clock.restore(checkpoint.values["clock"])
        space = self.space = Space(mesh, settings.numerics.polynomial_order, backend)
        self._describe(preparation.case.name)

        arrays: dict[str, Any] = {}
        #: `u`, `v`, `w`, `p` and the components' fields, on this rank's elements.
        self.fields = FieldSet(arrays, lambda: space.coordinates, space.xp)
        self._hooks.simulation = self
        fluid = self.fluid = Fluid(
            space, settings.fluid, settings.numerics, self.clock, self._hooks
        )
        arrays.update(zip("uvw", fluid.velocity, strict=True), p=fluid.pressure)
        run, case_json = RunView(space, fluid, self.clock, arrays), preparation.case.to_json()
        components = settings.components()
        self._outputs = Outputs(settings, settings.fluid, components, run, folder, case_json)
        if checkpoint and settings.restart_file:
            self._restore(checkpoint, settings.restart_file)
        else:
            fluid.set_initial_condition()
            for component in self._outputs.components:
                component.refresh()

    def _restore(self, checkpoint: Checkpoint, path: Path) -> None:
        self.fluid.restore(checkpoint.fields, checkpoint.values["fluid"])
        self._outputs.restore(checkpoint, path)
        self._say(f"Restarting from {path} at step {self.clock.tstep}, t = {self.time:.9g}")

    @property
    def time(self) -> float:
        """The simulated time that the fields have reached."""
        return self.clock.t

    @property
    def finished(self) -> bool:
        """Whether the run has reached `end_time`, or must stop for `job_timelimit`."""
        return self.clock.finished or self._out_of_time

    def run(self) -> None:
        """Step until the run has finished, then call the `finalize` hook."""
        if self.finished and self.clock.tstep and not self._started:
            if self.comm.rank == 0:
                log.warning(
                    f"Nothing to do: the checkpoint, at t = {self.time:g}, has reached end_time."
                )
            return
        with self._thread_pools.limit(limits=1):
            self._start()
            while not self.finished:
                self._step()
            if not self._finalized:
                self._finalized = True
                self._hooks.call("finalize", self._hooks.time())
                self._say(self._summary())

    def step(self) -> StepReport:
        """Take one time step and write what is due. The result tells how the solvers fared."""
        with self._thread_pools.limit(limits=1):
            self._start()
            return self._step()

    def _start(self) -> None:
        if self._broken:
            raise NekoError("This simulation has failed. Build a new one, from a checkpoint.")
        if self._started:
            return
        initializes = self._hooks.has("initialize")
        self._check_start(first_dt=not initializes)
        self._broken = True
        self._outputs.open()
        if initializes:
            self._hooks.call("initialize", self._hooks.time())
            self._check_start(first_dt=True)  # the hook may have changed the velocity
        self._started, self._broken = True, False

    def _check_start(self, first_dt: bool) -> None:
        self._cfl_rate = self.fluid.cfl_rate()
        if not math.isfinite(self._cfl_rate):
            message = f"The initial velocity is not finite in {self.fluid.fastest_point()}."
            raise on_all_ranks(InputError(message))
        if first_dt:  # raises if there is no way to choose it
            copy.copy(self.clock).advance(self._cfl_rate)

    def _step(self) -> StepReport:
        began, was_finished, outputs = time.perf_counter(), self.finished, self._outputs
        self._broken = True  # until the step is whole
        rate_before = self._cfl_rate
        try:
            self.clock.advance(rate_before)
            report = self._advance_fields()
            # This one evaluation judges the step and sizes the next. It follows the hooks,
            # since what they do to the velocity goes into the checkpoint.
            self._cfl_rate = self.fluid.cfl_rate()
            outputs.steps.record(rate_before * self.clock.dt, report, began)
            symptom = self._watch.symptom(rate_before, self._cfl_rate, self.time, self.clock.dt)
            if symptom:
                raise on_all_ranks(DivergenceError(symptom))
            seconds = time.perf_counter() - began
            self._out_of_time |= self._time_limit.is_near(seconds, outputs.slowest_seconds)
            wrote_files = outputs.write(self.finished and not was_finished, self._watch.in_doubt)
        except DivergenceError as error:
            if not error.on_all_ranks and self.comm.size > 1:
                raise
            message = self._post_mortem(str(error), rate_before * self.clock.dt)
            raise on_all_ranks(DivergenceError(message)) from None
        outputs.steps.conclude(wrote_files)
        self._broken = False
        return report

    def _advance_fields(self) -> StepReport:
        self._hooks.call("preprocess", self._hooks.time())
        for component in self._outputs.components:
            component.preprocess()
        report = self.fluid.step()
        for component in self._outputs.components:
            component.compute()
        self._hooks.call("compute", self._hooks.time())
        return report

    def _post_mortem(self, cause: str, cfl: float) -> str:
        checkpoint = self._outputs.checkpoints.last_good
        remedy = "Lower time.timestep or time.target_cfl, or refine the mesh there."
        return "\n  ".join(
            [
                f"The run diverged in step {self.clock.tstep}, t = {self.time:.6g}: "
                f"{cause.rstrip('.')}.",
                f"The step began at CFL {cfl:.3g}, with dt = {self.clock.dt:.3g}. "
                f"The worst place is {self.fluid.fastest_point()}.",
                *([remedy] if cfl > 1 else []),
                f"The last good checkpoint is {checkpoint}."
                if checkpoint
                else "No checkpoint has been written.",
            ]
        )

    def _describe(self, name: str) -> None:
        space, ranks = self.space, self.comm.size
        self._say(
            f"{name}: {space.mesh.global_count:,} elements of order {space.order}, "
            f"{space.global_points:,} points\n"
            f"{ranks} rank{'s' * (ranks > 1)}, {space.backend.description}"
        )

    def _summary(self) -> str:
        outcome = "Finished" if self.clock.finished else "Stopped for job_timelimit"
        return (
            f"{outcome} at t = {self.time:.9g}, step {self.clock.tstep}, after "
            f"{time.monotonic() - self._created_at:.1f} s. Output is in {self._outputs.folder.path}"
        )

    def _say(self, text: str) -> None:
        if self.comm.rank == 0:
            log.info(text)
