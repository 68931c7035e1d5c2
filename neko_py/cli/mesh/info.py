"""`neko-py mesh info`."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

import click

from neko_py.cli.console import console_log
from neko_py.cli.mesh.options import (
    HIGHEST_ORDER,
    OVERWRITE,
    PERIODIC,
    USUAL_ORDER,
    TransformingCommand,
)

log = logging.getLogger(__name__)


@click.command(cls=TransformingCommand, short_help="Print the size, zones and quality of a mesh.")
@click.argument("source", metavar="MESH")
@click.option(
    "--order",
    type=click.IntRange(1, HIGHEST_ORDER),
    metavar="N",
    help=f"The polynomial order to measure at; by default that of the case, or {USUAL_ORDER}.",
)
@click.option("--zones", type=Path, metavar="FILE.vtu", help="Write the zones for ParaView.")
@OVERWRITE
@PERIODIC
def info(
    source: str,
    order: int | None,
    zones: Path | None,
    overwrite: bool,
    pairs: tuple[tuple[str, str], ...],
    transforms: list[dict[str, Any]],
) -> None:
    """Describe MESH, a .msh, .re2, .nmsh or case file, and the memory that a run on it needs."""
    from neko_py.cli.mesh.description import describe, order_of
    from neko_py.cli.mesh.request import Request
    from neko_py.io.zone_surface import write_zones
    from neko_py.meshing.survey import Survey

    with console_log():
        request = Request(source, transforms, pairs)
        with request.comm.agree():
            order = order or order_of(request.case)
        if zones:
            request.check_output(zones, ".vtu", overwrite)
        mesh = request.mesh()
        survey = Survey(mesh, order)
        log.info("\n".join(describe(survey)))
        if zones:
            write_zones(zones, mesh)
            log.info(f'Wrote {zones}. In ParaView, colour it by "name" or "zone".')
        if bare := mesh.unlabelled_facets():
            log.warning(f"{mesh.name}: {bare}. A run refuses that without fluid.allow_unset_zones.")
        # Last, since the description and the picture help to find the fault.
        survey.refuse_inverted()
