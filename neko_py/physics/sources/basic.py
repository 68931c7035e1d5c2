"""Sources that the user prescribes outright."""

from __future__ import annotations

from typing import ClassVar

from neko_py.case.settings import Vector3
from neko_py.physics.flow import Flow
from neko_py.physics.sources.source import Forcing, Source, source_terms


@source_terms.register("constant")
class ConstantSource(Source):
    """A uniform acceleration."""

    values: Vector3
    """Its three components."""

    def acts_along(self, axis: int) -> bool:
        return self.values[axis] != 0

    def add_to(self, forcing: Forcing, flow: Flow, t: float) -> None:
        forcing.uniform += self.values


@source_terms.register("user", "user_vector", "user_pointwise")
class UserSource(Source):
    """Set by the hook `source_term`."""

    hook: ClassVar[str] = "source_term"

    def add_to(self, forcing: Forcing, flow: Flow, t: float) -> None:
        with flow.space.borrow(flow.velocity) as rhs:
            rhs.fill(0)
            fields = flow.field_set(u=rhs[0], v=rhs[1], w=rhs[2])
            flow.hooks.call(self.hook, flow.name, fields, flow.hooks.time(t))
            forcing.add_field(rhs)
