"""A straight pipe with a circular wall."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from neko_py.case.settings import PositiveInteger, SettingError
from neko_py.mesh.elements import ARC, CURVED_EDGE, Elements
from neko_py.mesh.generators.base import MeshGenerator, mesh_generators
from neko_py.mesh.generators.disc import Disc
from neko_py.mesh.generators.rows import Grading, close_ends
from neko_py.mesh.mesh import Mesh
from neko_py.mesh.reference import EDGE_VERTICES
from neko_py.parallel import Communicator

INLET, OUTLET, WALL = 1, 2, 3

Length = Annotated[float, Field(ge=1e-30, le=1e30)]


@mesh_generators.register("pipe")
class PipeMesh(MeshGenerator):
    """An O-grid pipe. Zone 1 is the inlet, 2 the outlet and 3 the wall."""

    radius: Length
    """The radius of the wall."""
    length: Length
    """The pipe runs from 0 to this position along its axis."""
    elements: tuple[PositiveInteger, PositiveInteger, PositiveInteger]
    """The number of elements around the wall (a multiple of 4), of rings between the core and
    the wall, and of elements along the axis. The core has (around / 4)^2 in a cross-section."""
    grading: Grading = 1.0
    """The thickness of the innermost ring over that of the ring at the wall.
    Above 1 it refines the wall."""
    periodic: bool = True
    """Whether the ends are joined. If not, they are the inlet and the outlet."""
    axis: Literal["x", "y", "z"] = "z"
    """The coordinate axis that is the centre line."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        around, rings, _ = self.elements
        if around % 4:
            problem = "its first entry, the number around the wall, must be a multiple of 4."
            raise SettingError("elements", problem)
        if self.grading != 1 and rings < 2:
            raise SettingError("grading", 'it takes at least 2 rings, the second of "elements".')
        self._check_element_count()
        return self

    @property
    def element_count(self) -> int:
        return self._disc().cell_count * self.elements[2]

    def build(self, comm: Communicator | None = None, balance: bool = True) -> Mesh:
        mesh = super().build(comm, balance)
        # Arcs lie in the x-y plane, so the pipe is made along z and then turned.
        if self.axis == "x":
            mesh.map(lambda x, y, z: (z, x, y))
        elif self.axis == "y":
            mesh.map(lambda x, y, z: (y, z, x))
        return mesh

    def generate(self, element_ids: np.ndarray) -> Elements:
        """Elements are numbered one cross-section after another, along z."""
        disc, layers = self._disc(), self.elements[2]
        layer, cell = np.divmod(element_ids, disc.cell_count)
        ids, vertices, middles = disc.cells(cell)
        level = layer[:, None] + np.arange(8) // 4

        pipe = Elements.blank(element_ids)
        pipe.vertex_ids[:] = np.tile(ids, 2) + level * disc.vertex_count
        pipe.corners[..., 0] = self.radius * np.tile(vertices.real, 2)
        pipe.corners[..., 1] = self.radius * np.tile(vertices.imag, 2)
        pipe.corners[..., 2] = self.length * (level / layers)
        pipe.curves = _arcs(element_ids, self.radius * vertices, self.radius * middles)
        pipe.zones[disc.on_rim(cell), 1] = WALL
        close_ends(pipe, 2, disc.cell_count, layers, None if self.periodic else (INLET, OUTLET))
        return pipe

    def _disc(self) -> Disc:
        return Disc(self.elements[0], self.elements[1], self.grading)


def _arcs(element_ids: np.ndarray, vertices: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """The bottom and top edges of prisms, as circles through the ends and the middle of each."""
    start, end = vertices[:, EDGE_VERTICES[:4, 0]], vertices[:, EDGE_VERTICES[:4, 1]]
    # R = chord / (2 sin(turn)), where the path start, middle, end turns left if it bulges out.
    turn = np.angle((end - middles) / (middles - start))
    bulge = np.abs(turn * (end - start))
    element, edge = np.nonzero(bulge > 1e-14 * np.abs(middles).max(axis=1, keepdims=True))
    arcs = np.zeros((2, len(element)), CURVED_EDGE)
    arcs["element"], arcs["edge"], arcs["kind"] = element_ids[element], [edge, edge + 4], ARC
    arcs["data"][..., 0] = np.abs(end - start)[element, edge] / (2 * np.sin(turn[element, edge]))
    return arcs.ravel()
