"""What boundaries, sources and initial conditions may see of the fluid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from neko_py.backends.operands import Array
from neko_py.case.expressions import Expression
from neko_py.case.settings import Typed
from neko_py.physics.clock import Clock
from neko_py.physics.hooks import FieldSet, UserHooks
from neko_py.sem.space import Space


@dataclass(frozen=True, eq=False)
class Flow:
    name: str
    space: Space
    clock: Clock
    hooks: UserHooks
    velocity: Array
    pressure: Array

    def field_set(self, **fields: Array) -> FieldSet:
        """Whole fields, as a hook gets them."""
        return FieldSet(fields, lambda: self.space.coordinates, self.space.xp)

    def evaluate(self, expression: Expression, coordinates: Array) -> Any:
        """A formula at some points, at the clock's time."""
        x, y, z = coordinates
        return expression.evaluate(self.space.xp, x, y, z, self.clock.t, self.clock.dt)


class FlowOption(Typed):
    """A part of the fluid's settings that may call on the user's file."""

    #: The hook that it cannot do without.
    hook: ClassVar[str | None] = None
