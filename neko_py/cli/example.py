"""`neko-py example`."""

import os
import shutil
from pathlib import Path

import click

from neko_py import launch
from neko_py.errors import InputError

_PACKAGE = Path(__file__).resolve().parent.parent
#: A wheel carries the examples inside the package; a checkout has them beside it.
EXAMPLES = (
    _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "examples"
)
#: What an example is made of, unlike the output of a run that was made in its folder.
SOURCE_SUFFIXES = (".case", ".json", ".py", ".md", ".nmsh", ".msh", ".geo")


@click.command()
@click.argument("name", required=False)
@click.argument("folder", required=False, type=Path)
def example(name: str | None, folder: Path | None) -> None:
    """Copy the example NAME into FOLDER, by default ./NAME. With no name, list the examples."""
    from neko_py.parallel import Communicator

    comm = Communicator(launch.world())
    names = sorted({case.parent.name for case in EXAMPLES.glob("*/*.case")})
    with comm.agree():
        if comm.rank != 0:
            pass
        elif name is None:
            click.echo("\n".join(names))
        elif name in names:
            _copy(EXAMPLES / name, folder or Path(name))
        else:
            raise InputError(f'There is no example "{name}". The examples are {", ".join(names)}.')


def _copy(source: Path, folder: Path) -> None:
    files = sorted(file for file in source.iterdir() if file.suffix in SOURCE_SUFFIXES)
    for file in files:
        if os.path.lexists(folder / file.name):
            raise InputError(f"{folder / file.name} exists already. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, folder / file.name)
    except OSError as error:
        raise InputError(f"Cannot copy the example to {folder}: {error.strerror}.") from None
    case = next(file.name for file in files if file.suffix == ".case")
    click.echo(f"Copied {source.name} to {folder}. In that folder, start it with: neko-py {case}")
