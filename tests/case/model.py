"""A small case model that uses every kind of declaration."""

from typing import Annotated, ClassVar, Literal

from pydantic import AliasChoices, Field

from neko_py.case.settings import (
    Formula,
    InputPath,
    PositiveInteger,
    PositiveReal,
    Registry,
    Settings,
    Typed,
    Vector3,
)

sources = Registry("source", not_built=["sponge"])


class Source(Typed):
    start_time: float = 0.0
    """When it begins."""


@sources.register("constant", "uniform")
class ConstantSource(Source):
    """The same force everywhere."""

    values: Vector3
    """The force, of size |f|."""


@sources.register("expression")
class ExpressionSource(Source):
    """A force from a formula."""

    value: Formula | tuple[Formula, Formula, Formula] = Field("0", validate_default=True)
    """The formula."""


class Solver(Settings):
    """A linear solver."""

    not_built: ClassVar = {"cyclic": False, "ale": None}

    tolerance: PositiveReal
    """When to stop."""
    max_iterations: PositiveInteger = Field(
        800, validation_alias=AliasChoices("max_iterations", "maxiter")
    )
    """When to give up."""


class Root(Settings):
    """A whole case."""

    mesh_file: InputPath | None = None
    """The mesh."""
    Re: float | None = Field(None, gt=0)
    """Reynolds number."""
    order: Literal[1, 2, 3] = 3
    """Order in time."""
    precision: Literal["single", "double"] = "single"
    """Size of a number."""
    dealias: bool = False
    """Whether to dealias."""
    zones: tuple[PositiveInteger, ...] = Field((1,), min_length=1)
    """Zone numbers."""
    solver: Solver | None = None
    """For the velocity."""
    pressure_solver: Solver = Solver(tolerance=1e-3)
    """For the pressure."""
    source_terms: tuple[Annotated[Source, sources], ...] = ()
    """Forces."""
