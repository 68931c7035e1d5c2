"""Which facets of a mesh each condition gets."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from neko_py.errors import InputError, on_all_ranks
from neko_py.mesh.mesh import Mesh
from neko_py.physics.boundaries.condition import BoundaryCondition
from neko_py.physics.boundaries.outlets import NormalOutflow, Outflow, UserPressure
from neko_py.physics.boundaries.velocities import NoSlip, Symmetry, UserVelocity

log = logging.getLogger(__name__)

#: Old meshes carry their conditions; `Elements.zones` has them as negative numbers.
WALL, INLET, OUTLET, SYMMETRY, NORMAL_OUTLET = -1, -2, -3, -4, -6


def check_listed_once(conditions: Sequence[BoundaryCondition]) -> None:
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


def assign_facets(
    mesh: Mesh,
    conditions: Sequence[BoundaryCondition],
    inflow: BoundaryCondition | None,
    allow_unset: bool,
) -> list[tuple[BoundaryCondition, np.ndarray]]:
    """Each condition with its (E, 6) facets, in rising precedence; the same list on all ranks."""
    on_boundary = mesh.links.rank < 0
    present, outer = (_on_any_rank(mesh, zones) for zones in (mesh.zones, mesh.zones[on_boundary]))
    labels = sorted(zone for zone in present if zone > 0)
    for index, condition in enumerate(conditions):
        absent = sorted(set(condition.zone_indices) - present)
        if absent and not condition.allow_absent_zones:
            has = f"Its zones are {_listed(labels)}." if labels else "It has no labelled zones."
            raise _refusal(
                f"fluid.boundary_conditions[{index}].zone_indices: {mesh.name} has no zone "
                f"{_listed(absent)}. {has} Periodic sides take no condition."
            )
    named = {zone for condition in conditions for zone in condition.zone_indices}
    if unset := sorted(zone for zone in outer - named if zone > 0):
        problem = f"zone {_listed(unset)} of {mesh.name} has no condition"
        if not allow_unset:
            raise _refusal(f'fluid.boundary_conditions: {problem}. Add one, such as "no_slip".')
        log.warning(
            f"{problem}. It is not a wall: the velocity has a zero normal derivative there."
        )
    if 0 in outer:
        count = mesh.comm.sum(int((on_boundary & (mesh.zones == 0)).sum()))
        log.warning(
            f"{count} boundary facets of {mesh.name} are in no zone, so they are not walls."
        )
    if INLET in present and inflow is None:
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
    return [(condition, np.isin(mesh.zones, own)) for condition, own in zones if present & set(own)]


def _on_any_rank(mesh: Mesh, zones: np.ndarray) -> set[int]:
    return {zone for part in mesh.comm.allgather(np.unique(zones).tolist()) for zone in part}


def _listed(zones: Sequence[int]) -> str:
    return ", ".join(map(str, zones))


def _refusal(message: str) -> Exception:
    return on_all_ranks(InputError(message))
