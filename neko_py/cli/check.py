"""`neko-py check`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from neko_py import launch
from neko_py.cli.console import console_log
from neko_py.cli.options import case_options, load_case
from neko_py.errors import InputError

if TYPE_CHECKING:
    from neko_py.preparation import Preparation


@click.command()
@case_options
@click.option("--no-mesh", is_flag=True, help="Read no mesh, field file or checkpoint.")
def check(
    files: tuple[str, ...],
    user: str | None,
    assignments: tuple[str, ...],
    restart: str | None,
    strict: bool,
    no_mesh: bool,
) -> None:
    """Check a case, its hooks and its mesh, without running or writing anything."""
    from neko_py.parallel import Communicator
    from neko_py.preparation import Preparation

    comm = Communicator(launch.world())
    with console_log():
        preparation = Preparation(load_case(files, assignments), comm, user, restart, strict)
        extent = "the mesh was not read" if no_mesh else _check_files(preparation)
    if comm.rank == 0:
        click.echo(f"{files[0]} is valid; {extent}.")


def _check_files(preparation: Preparation) -> str:
    from neko_py.sem.geometry import check_elements
    from neko_py.sem.seams import find_turns

    settings = preparation.settings
    order = settings.numerics.polynomial_order
    preparation.output_folder()
    mesh = preparation.mesh()
    grid = check_elements(mesh, order).grid
    find_turns(mesh)
    settings.fluid.check_zones(mesh)
    for key, _, scalar in settings.enabled_scalars():
        scalar.check_zones(mesh, key, preparation.hooks)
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
    return f"{elements:,} elements of order {order}, {elements * grid.size:,} points"
