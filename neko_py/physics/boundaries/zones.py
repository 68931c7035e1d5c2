"""Which facets of a mesh each condition gets."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from neko_py.errors import InputError, on_all_ranks
from neko_py.mesh.mesh import Mesh
from neko_py.physics.boundaries.condition import BoundaryCondition, ZoneCondition
from neko_py.physics.boundaries.outlets import NormalOutflow, Outflow, UserPressure
from neko_py.physics.boundaries.velocities import NoSlip, Symmetry, UserVelocity

log = logging.getLogger(__name__)

#: Old meshes carry their conditions; `Elements.zones` has them as negative numbers.
WALL, INLET, OUTLET, SYMMETRY, NORMAL_OUTLET = -1, -2, -3, -4, -6

C = TypeVar("C", bound=ZoneCondition)


def check_listed_once(conditions: Sequence[ZoneCondition]) -> None:
    """Raise a ValueError for a condition without zones, or a zone with two conditions."""
    seen: dict[int, int] = {}
    for index, condition in enumerate(conditions):
        if not condition.zone_indices:
            raise ValueError(
                f'entry {index} ("{condition.type}") needs "zone_indices", such as [1].'
            )
        for zone in condition.zone_indices:
            earlier = seen.setdefault(zone, index)
            # The old layout can give one zone both its velocity and its pressure.
            pair = {type(conditions[earlier]), type(condition)}
            if earlier != index and pair != {UserVelocity, UserPressure}:
                raise ValueError(f"entries {earlier} and {index} both name zone {zone}. Keep one.")


class Zones:
    """The zones that a mesh has on any rank, and those of them on its boundary. Collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.present = _on_any_rank(mesh, mesh.zones)
        self.outer = _on_any_rank(mesh, mesh.zones[mesh.links.rank < 0])

    def check(self, key: str, conditions: Sequence[ZoneCondition], example: str | None) -> str:
        """Refuse zones that the mesh lacks and, given an `example` type, zones without a condition.

        Returns what is to be said of the latter, if there are any.
        """
        name, labels = self.mesh.name, sorted(zone for zone in self.present if zone > 0)
        for index, condition in enumerate(conditions):
            absent = sorted(set(condition.zone_indices) - self.present)
            if absent and not condition.allow_absent_zones:
                has = f"Its zones are {_listed(labels)}." if labels else "It has no labelled zones."
                raise _refusal(
                    f"{key}.boundary_conditions[{index}].zone_indices: {name} has no zone "
                    f"{_listed(absent)}. {has} Periodic sides take no condition."
                )
        named = {zone for condition in conditions for zone in condition.zone_indices}
        unset = sorted(zone for zone in self.outer - named if zone > 0)
        problem = f"zone {_listed(unset)} of {name} has no condition" if unset else ""
        if problem and example:
            raise _refusal(f'{key}.boundary_conditions: {problem}. Add one, such as "{example}".')
        return problem

    def facets(self, zones: Iterable[tuple[C, Sequence[int]]]) -> list[tuple[C, np.ndarray]]:
        """The (E, 6) flags of each condition that has any on some rank."""
        used = ((condition, own) for condition, own in zones if self.present & set(own))
        return [(condition, np.isin(self.mesh.zones, own)) for condition, own in used]


def assign_facets(
    mesh: Mesh,
    conditions: Sequence[BoundaryCondition],
    inflow: BoundaryCondition | None,
    allow_unset: bool,
) -> list[tuple[BoundaryCondition, np.ndarray]]:
    """Each condition with its (E, 6) facets, in rising precedence; the same list on all ranks."""
    found, on_boundary = Zones(mesh), mesh.links.rank < 0
    if problem := found.check("fluid", conditions, None if allow_unset else "no_slip"):
        log.warning(
            f"{problem}. It is not a wall: the velocity has a zero normal derivative there."
        )
    if 0 in found.outer:
        count = mesh.comm.sum(int((on_boundary & (mesh.zones == 0)).sum()))
        log.warning(
            f"{count} boundary facets of {mesh.name} are in no zone, so they are not walls."
        )
    if INLET in found.present and inflow is None:
        raise _refusal(
            f"fluid.inflow_condition is missing, but {mesh.name} marks an inlet. "
            'Add one, such as {"type": "uniform", "value": [1, 0, 0]}.'
        )

    marked = {
        OUTLET: Outflow(),
        NORMAL_OUTLET: NormalOutflow(),
        SYMMETRY: Symmetry(),
        INLET: inflow,
    }
    zones = [(condition, [zone]) for zone, condition in marked.items() if condition]
    zones += [
        *((condition, condition.zone_indices) for condition in conditions),
        (NoSlip(), [WALL]),
    ]
    return found.facets(zones)


def _on_any_rank(mesh: Mesh, zones: np.ndarray) -> set[int]:
    return {zone for part in mesh.comm.allgather(np.unique(zones).tolist()) for zone in part}


def _listed(zones: Sequence[int]) -> str:
    return ", ".join(map(str, zones))


def _refusal(message: str) -> Exception:
    return on_all_ranks(InputError(message))
