"""Sources that the user prescribes outright."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AliasChoices, BeforeValidator, Field

from neko_py.backends.pointwise import Pointwise
from neko_py.case.expressions import Expression
from neko_py.case.settings import Formula, OneFormula, Real, Vector3
from neko_py.case.values import only_entry
from neko_py.physics.flow import Flow
from neko_py.physics.sources.source import (
    Action,
    Forcing,
    Source,
    has_part_along,
    scalar_source_terms,
    source_terms,
)

_itself = Pointwise(lambda values: values)
_stacked = Pointwise(lambda *fields: np.array(fields))


def _uniform(values: Sequence[float]) -> Action:
    def add(forcing: Forcing, t: float) -> None:
        forcing.uniform[: len(values)] += values

    return add


@source_terms.register("constant")
class ConstantSource(Source):
    """A uniform acceleration."""

    values: Vector3
    """Its three components."""

    def pushes_along(self, normals: np.ndarray) -> np.ndarray:
        return has_part_along(self.values, normals)

    def build(self, flow: Flow) -> Action:
        return _uniform(self.values)


@scalar_source_terms.register("constant")
class ConstantScalarSource(Source):
    """A uniform rate of change."""

    values: Annotated[Real, BeforeValidator(only_entry)]
    """The rate, alone or as an array of one."""

    def build(self, flow: Flow) -> Action:
        return _uniform([self.values])


def _from_formulas(flow: Flow, formulas: Sequence[Expression]) -> Action:
    def evaluate(position: Any, t: Any, dt: Any) -> Any:
        x, y, z = position
        return np.array([formula.evaluate(np, x, y, z, t, dt) for formula in formulas])

    if not any(formula.variables & set("xyz") for formula in formulas):
        return lambda forcing, t: _uniform(evaluate([None] * 3, t, flow.clock.dt))(forcing, t)
    kernel, coordinates = Pointwise(evaluate), flow.space.coordinates
    return lambda forcing, t: forcing.add(kernel, coordinates, t, flow.clock.dt)


@source_terms.register("expression")
class ExpressionSource(Source):
    """A formula for each component of the acceleration."""

    value: tuple[Formula, Formula, Formula] = Field(
        validation_alias=AliasChoices("value", "values")
    )
    """The three in terms of x, y, z, t, dt and the constants."""

    def pushes_along(self, normals: np.ndarray) -> np.ndarray:
        parts = zip(np.eye(3), self.value, strict=True)
        axes = [axis for axis, formula in parts if formula.variables or formula.evaluate(np)]
        return np.any([has_part_along(axis, normals) for axis in axes], axis=0)

    def build(self, flow: Flow) -> Action:
        return _from_formulas(flow, self.value)


@scalar_source_terms.register("expression")
class ExpressionScalarSource(Source):
    """A formula for the rate of change."""

    value: OneFormula = Field(validation_alias=AliasChoices("value", "values"))
    """The rate in terms of x, y, z, t, dt and the constants."""

    def build(self, flow: Flow) -> Action:
        return _from_formulas(flow, [self.value])


@source_terms.register("field")
class FieldSource(Source):
    """Three fields of the run, as they stand at the start of each step."""

    field_names: list[str] = Field(min_length=3, max_length=3)
    """Their names."""

    def fields_read(self) -> dict[str, str]:
        return {f"field_names[{k}]": name for k, name in enumerate(self.field_names)}

    def build(self, flow: Flow) -> Action:
        return lambda forcing, t: forcing.add(_stacked, *map(flow.fields.get, self.field_names))


@scalar_source_terms.register("field")
class FieldScalarSource(FieldSource):
    """A field of the run, as it stands at the start of each step."""

    field_names: list[str] = Field(min_length=1, max_length=1)
    """Its name, as an array of one."""


@source_terms.register("user", "user_vector", "user_pointwise")
@scalar_source_terms.register("user", "user_vector", "user_pointwise")
class UserSource(Source):
    """Set by the hook `source_term`."""

    hook: ClassVar[str] = "source_term"

    def build(self, flow: Flow) -> Action:
        def add(forcing: Forcing, t: float) -> None:
            with flow.space.borrow(flow.unknowns) as rhs:
                rhs.fill(0)
                fields = flow.field_set(**flow.named(rhs))
                flow.hooks.call(self.hook, flow.name, fields, flow.hooks.time(t))
                forcing.add(_itself, rhs)

        return add
