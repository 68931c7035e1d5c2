"""Read a mesh file of any format that we know."""

from __future__ import annotations

from pathlib import Path

from neko_py.io.nmsh import read_nmsh
from neko_py.mesh.mesh import Mesh
from neko_py.parallel import Communicator


def read_mesh(path: str | Path, comm: Communicator, balance: bool = True) -> Mesh:
    """Partition it by position, or without `balance` in blocks of the file. Collective."""
    return read_nmsh(path, comm, balance)
