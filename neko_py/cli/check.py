"""`neko-py check`."""

from __future__ import annotations

import json
import logging
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING

import click

from neko_py import launch
from neko_py.cli.console import console_log
from neko_py.cli.options import case_options, load_case
from neko_py.errors import InputError

if TYPE_CHECKING:
    from neko_py.case import Case
    from neko_py.preparation import Preparation


log = logging.getLogger(__name__)


def _print_schema(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if not wanted:
        return
    from neko_py.case.schema import json_schema
    from neko_py.settings import CaseSettings

    if launch.launcher_rank() == 0:
        click.echo(json.dumps(json_schema(CaseSettings), indent=1))
    context.exit()


@click.command()
@case_options
@click.option(
    "--no-mesh",
    is_flag=True,
    help="Read no mesh, field file or checkpoint. With no user file, list the hooks needed.",
)
@click.option("--print", "printing", is_flag=True, help="Print the resolved case, in 1.0 layout.")
@click.option(
    "--schema",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_schema,
    help="Print a JSON Schema of case files, for editors, and exit.",
)
def check(
    files: tuple[str, ...],
    user: str | None,
    assignments: tuple[str, ...],
    restart: str | None,
    strict: bool,
    no_mesh: bool,
    printing: bool,
) -> None:
    """Check a case, its hooks and its mesh, without running or writing anything."""
    from neko_py.parallel import Communicator
    from neko_py.preparation import WHERE_HOOKS_GO, Preparation

    comm = Communicator(launch.world())
    # What the log and the hooks say must not end up in the printed case.
    with redirect_stdout(sys.stderr if printing else sys.stdout), console_log():
        case = load_case(files, assignments)
        preparation = Preparation(case, comm, user, restart, strict, hooks_to_come=no_mesh)
        printed = _printed(case, preparation) if printing else ""
        extent, *notes = ["the mesh was not read"] if no_mesh else _check_files(preparation)
    if comm.rank == 0:
        needs = preparation.missing_hooks
        verdict = f"{files[0]} is valid{', but needs a user file' if needs else ''}; {extent}."
        lines = [verdict, *needs, WHERE_HOOKS_GO] if needs else [verdict, *notes]
        click.echo("\n  ".join(lines), err=printing)
        if printing:
            click.echo(printed)


def _printed(given: Case, preparation: Preparation) -> str:
    from neko_py.case.printing import printed_case

    before, after = (json.loads(case.to_json())["case"] for case in (given, preparation.case))
    by_option = dict.fromkeys(("user_file", "restart_file"))
    if before | by_option != after | by_option:
        log.warning(
            "The printed case holds the edits of the startup hook, which would make them again."
        )
    return printed_case(preparation.case, preparation.settings)


def _check_files(preparation: Preparation) -> list[str]:
    """The size of the mesh, and a sentence on the device memory."""
    from neko_py.device_memory import Share, describe
    from neko_py.physics.names import check_walls
    from neko_py.sem.geometry import check_elements
    from neko_py.sem.seams import find_turns

    settings = preparation.settings
    order = settings.numerics.polynomial_order
    preparation.output_folder()
    mesh = preparation.mesh()
    geometry, turns = check_elements(mesh, order), find_turns(mesh)
    settings.fluid.check_turns(mesh, turns is not None)
    assigned = settings.fluid.check_zones(preparation.fluid_mesh)
    has_walls = any(condition.is_wall and facets.any() for condition, facets in assigned)
    check_walls(preparation.names_in_use, mesh.comm.any(has_walls))
    for key, _, scalar in settings.enabled_scalars():
        scalar.check_zones(mesh, key, preparation.hooks, bool(settings.solids))
    restarts = preparation.restart(mesh) is not None
    with preparation.comm.agree():
        for key, option in settings.options():
            for file in () if restarts and "initial_condition" in key else option.input_files():
                if not file.is_file():
                    raise InputError(f"{file}: the case reads this file, but it does not exist.")
            option.check_files()
        for component in settings.simulation_components:
            component.check_files()
    elements = mesh.global_count
    share = Share.of(preparation.fluid_mesh, geometry, turns)
    return [
        f"{elements:,} elements of order {order}, {elements * geometry.grid.size:,} points",
        describe(settings, preparation.hooks, share, mesh.comm),
    ]
