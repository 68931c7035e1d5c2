"""The incompressible Navier-Stokes equations, advanced by the Pn-Pn splitting scheme.

Karniadakis, Israeli and Orszag, J. Comput. Phys. 97 (1991), with b0 for their gamma_0.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neko_py.backends.operands import Array
from neko_py.errors import InputError, on_all_ranks
from neko_py.physics.boundaries.boundaries import Boundaries
from neko_py.physics.cfl import CflRate
from neko_py.physics.clock import Clock
from neko_py.physics.flow import Flow
from neko_py.physics.flow_rate import FlowRateForce
from neko_py.physics.hooks import UserHooks
from neko_py.physics.material import Material
from neko_py.physics.settings import FluidSettings, NumericsSettings
from neko_py.physics.sources.source import Forcing
from neko_py.physics.time_scheme import coefficients
from neko_py.sem.space import Space
from neko_py.solvers.convergence import SolveResult
from neko_py.solvers.solver import LinearSolver

#: The velocity solve starts from the extrapolated velocity, which magnifies what earlier solves
#: left undone up to seven times. Cutting the residual by more keeps that from building up.
VELOCITY_REDUCTION = 0.1


@dataclass
class StepReport:
    pressure: SolveResult = field(default_factory=SolveResult)
    velocity: SolveResult = field(default_factory=SolveResult)
    #: The force a unit volume that holds the flow rate, if there is one to report.
    driving_force: float | None = None


class Fluid:
    def __init__(
        self,
        space: Space,
        settings: FluidSettings,
        numerics: NumericsSettings,
        clock: Clock,
        hooks: UserHooks,
    ) -> None:
        self.space, self.settings, self._clock = space, settings, clock
        self.velocity, self.pressure = space.zeros(3), space.zeros()
        self._flow = flow = Flow(settings.name, space, clock, hooks, self.velocity, self.pressure)
        self._forcing = Forcing(flow, settings.source_terms)
        self.boundaries = Boundaries(flow, settings.check_zones(space.mesh), self._forcing.axes)
        self.cfl_rate = CflRate(space, self.velocity)
        self.fastest_point = self.cfl_rate.fastest_point
        self._material = Material(flow, settings.rho or 1.0, settings.viscosity)

        self._timed = space.comm.stopwatch
        self._time_order = numerics.time_order
        #: The velocities and the explicit terms N of the steps before, newest first.
        self._old_velocities = [space.zeros(3), space.zeros(3)]
        self._old_terms = [space.zeros(3), space.zeros(3)]
        self._history_length = 0
        self._advection = space.metrics if settings.advection else None
        if settings.advection and numerics.dealias:
            self._advection = space.geometry.dealiasing(space.backend, numerics.fine_points)

        strict, fixed = settings.strict_convergence, self.boundaries
        self._solvers = self._pressure_solver, self._velocity_solver = (
            LinearSolver(
                "pressure", space, fixed.pressure.fixed_facets, settings.pressure_solver, strict
            ),
            LinearSolver(
                "velocity", space, fixed.velocity.fixed_facets, settings.velocity_solver, strict
            ),
        )
        self._fixed_facets = [fixed.pressure.fingerprint(), fixed.velocity.fingerprint()]
        rate = settings.flow_rate_force
        self._flow_rate = FlowRateForce(rate, flow, *self._solvers) if rate else None

    @property
    def density(self) -> float:
        return self._material.density

    @property
    def viscosity(self) -> float:
        return self._material.viscosity

    def step(self) -> StepReport:
        """Advance to the clock's time."""
        report, space, timed = StepReport(), self.space, self._timed
        if self.settings.freeze:
            return report
        with timed("Sources_and_boundaries"):
            self._forcing.update()
            self.boundaries.update()
            self._material.update()
        rho, mu, u, p = self.density, self.viscosity, self.velocity, self.pressure
        dt, steps = self._clock.dt, self._clock.steps_at_this_dt
        b0, b, a = coefficients(self._time_order, self._clock.dtlag[: self._history_length + 1])

        with space.borrow(u) as explicit, space.borrow(p) as rhs:
            # 1. R = sum_j (a_j N + b_j u / dt)^{n-j}, with N = f - u . grad u
            with timed("Explicit_terms"):
                self._extrapolate(explicit, a, [weight / dt for weight in b])

            # 2. div (grad p / rho) = div F, with F = R - (mu / rho) curl curl u*
            with timed("Pressure_residual"):
                self._pressure_source(rhs, explicit, mu / rho, b0 / dt)
            with timed("Pressure_equation"):
                report.pressure = self._pressure_solver.solve(p, rhs, 1 / rho, 0.0, steps)

            # 3. (rho b0 / dt - mu lap) u = rho R - grad p
            with timed("Velocity_residual"):
                space.backend.gradient(
                    explicit, p, space.metrics, -1.0, base=explicit, base_scale=rho
                )
            with timed("Velocity_equation"):
                report.velocity = self._velocity_solver.solve(
                    u, explicit, mu, rho * b0 / dt, steps, VELOCITY_REDUCTION
                )

        if self._flow_rate:
            with timed("Flow_rate"):
                report.driving_force = self._flow_rate.adjust(mu, rho * b0 / dt)
        return report

    def _extrapolate(self, explicit: Array, a: tuple[float, ...], b: list[float]) -> None:
        """Fill `explicit` with B R, make the velocity u* = sum_j a_j u^{n-j}, and keep the past."""
        self.space.backend.explicit_terms(
            explicit, [self.velocity, *self._old_velocities], self._old_terms, self._forcing.field,
            self._forcing.uniform.tolist(), self.space.metrics, self._advection, a, b,
        )  # fmt: skip
        self._old_velocities.reverse()
        self._old_terms.reverse()
        self._history_length = min(self._history_length + 1, 2)

    def _pressure_source(self, rhs: Array, explicit: Array, nu: float, rate: float) -> None:
        """The weak form of -div F, with the new boundary values, which u and p take on here."""
        space, backend, metrics = self.space, self.space.backend, self.space.metrics
        with space.borrow(explicit) as force:
            backend.curl(force, self.velocity, metrics)
            space.assemble(force)
            backend.curl(force, force, metrics, -nu, weight=space.inverse_mass, base=explicit)
            space.assemble(force)
            backend.divergence(rhs, force, metrics, space.inverse_mass)
            self.boundaries.impose()
            self.boundaries.subtract_fluxes(rhs, force, rate)

    def set_initial_condition(self) -> None:
        space, condition = self.space, self.settings.initial_condition
        condition.apply(self._flow)
        fields = self.velocity, self.pressure
        if space.comm.any(not all(bool(space.xp.isfinite(values).all()) for values in fields)):
            message = (
                f'fluid.initial_condition: "{condition.type}" gives a value that is not finite'
            )
            raise on_all_ranks(InputError(f"{message}, in {self.fastest_point()}."))
        for values in fields:
            space.average(values)
        self.boundaries.start()
        self._material.update()

    def _fields(self) -> dict[str, Array]:
        vectors = {"": self.velocity}
        for age in range(self._history_length):
            vectors[f"_lag{age + 1}"] = self._old_velocities[age]
            vectors[f"_term{age + 1}"] = self._old_terms[age]
        named = {
            name + key: vector[c] for key, vector in vectors.items() for c, name in enumerate("uvw")
        }
        return named | {"p": self.pressure}

    def state(self, projection: bool = True) -> tuple[dict[str, Array], dict[str, Any]]:
        """The fields and the plain values that an exact restart needs."""
        fields = self._fields() | self.boundaries.state()
        values: dict[str, Any] = {"history_length": self._history_length}
        values["material"] = [self.density, self.viscosity]
        values["fixed_facets"] = self._fixed_facets
        for solver in self._solvers:
            if projection and solver.projection:
                key = f"{solver.name}_projection"
                solutions, values[key] = solver.projection.state(key)
                fields |= solutions
        return fields, values

    def restore(self, fields: Mapping[str, np.ndarray], values: Mapping[str, Any]) -> None:
        # A frozen flow lets the clock run on, so its history would no longer fit the steps.
        self._history_length = 0 if self.settings.freeze else values["history_length"]
        for name, target in self._fields().items():
            self.space.backend.upload(target, fields[name])
        # Solutions under other conditions would move the values that are fixed now.
        same_conditions = values.get("fixed_facets") == self._fixed_facets
        for solver in self._solvers if same_conditions else ():
            if solver.projection and (key := f"{solver.name}_projection") in values:
                solver.projection.restore(key, fields, values[key])
        self.boundaries.restore(fields)
        self._material.restore(values["material"])
        self._material.update()
