"""A rectangular box of hexahedra."""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from neko_py.case.settings import PositiveInteger, SettingError, Vector3
from neko_py.mesh.elements import LARGEST_COORDINATE, Elements
from neko_py.mesh.generators.base import MeshGenerator, mesh_generators
from neko_py.mesh.generators.rows import Grading, close_ends, graded_fractions
from neko_py.mesh.reference import VERTEX_OFFSETS


@mesh_generators.register("box")
class BoxMesh(MeshGenerator):
    """A box whose sides x-, x+, y-, y+, z- and z+ are zones 1 to 6, unless they are periodic."""

    lower: Vector3
    """The corner with the smallest x, y and z."""
    upper: Vector3
    """The corner with the largest x, y and z."""
    elements: tuple[PositiveInteger, PositiveInteger, PositiveInteger]
    """The number of elements along x, y and z."""
    periodic: tuple[bool, bool, bool] = (False, False, False)
    """Whether x, y and z are periodic."""
    grading: tuple[Grading, Grading, Grading] = (1.0, 1.0, 1.0)
    """Along x, y and z, the size of the last element over that of the first.
    Sizes change by a constant factor from one element to the next."""
    symmetric_grading: tuple[bool, bool, bool] = (False, False, False)
    """Whether x, y and z are graded from both ends, as between two walls.
    `grading` is then the size of the middle element over that of the two at the ends."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_element_count()
        for key, corner in (("lower", self.lower), ("upper", self.upper)):
            if max(map(abs, corner)) >= LARGEST_COORDINATE:
                raise SettingError(key, f"its entries must be within ±{LARGEST_COORDINATE:g}.")
        for axis, name in enumerate("xyz"):
            lower, upper = self.lower[axis], self.upper[axis]
            if upper <= lower:
                problem = f'it must exceed "lower", but {name} runs from {lower:g} to {upper:g}.'
                raise SettingError("upper", problem)
            fewest = 3 if self.symmetric_grading[axis] else 2
            if self.grading[axis] != 1 and self.elements[axis] < fewest:
                problem = f"grading {name} this way takes at least {fewest} elements along it."
                raise SettingError("grading", problem)
        return self

    @property
    def element_count(self) -> int:
        return math.prod(self.elements)

    def generate(self, element_ids: np.ndarray) -> Elements:
        """Elements and vertices are numbered with x fastest, as by Neko's `genmeshbox`."""
        box = Elements.blank(element_ids)
        element_stride = vertex_stride = 1
        for axis, count in enumerate(self.elements):
            ends = (element_ids // element_stride % count)[:, None] + [0, 1]
            box.vertex_ids += vertex_stride * ends[:, VERTEX_OFFSETS[:, axis]]
            box.corners[..., axis] = self._positions(axis, ends)[:, VERTEX_OFFSETS[:, axis]]
            zones = None if self.periodic[axis] else (2 * axis + 1, 2 * axis + 2)
            close_ends(box, axis, element_stride, count, zones)
            element_stride *= count
            vertex_stride *= count + 1
        return box

    def _positions(self, axis: int, vertices: np.ndarray) -> np.ndarray:
        count, lower, upper = self.elements[axis], self.lower[axis], self.upper[axis]
        along = graded_fractions(vertices, count, self.grading[axis], self.symmetric_grading[axis])
        return np.where(vertices == count, upper, lower + (upper - lower) * along)
