"""One file of a series, in any format, with the names that the run gave its fields."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neko_py.errors import InputError
from neko_py.io.adios import read_adios
from neko_py.io.fld import read_fld_share
from neko_py.io.fld_header import read_header
from neko_py.io.reading import InputFile
from neko_py.io.vtkhdf import read_vtkhdf
from neko_py.parallel import Communicator

#: The axes of a plane of means, by the direction that it was averaged along.
_PLANES = {"x": "zy", "y": "xz", "z": "xy"}


def read_snapshot(paths: Sequence[Path], index: int, output: Mapping[str, Any]) -> dict[str, Any]:
    """The coordinates come from the latest file up to this one that has them."""
    names, path = output["fields"], paths[index]
    if output["format"] == "vtkhdf":
        time, points, fields = read_vtkhdf(path)
        fields |= dict(zip("uvw", fields.pop("Velocity", ()), strict=False))
        return {"time": time, **dict(zip("xyz", points, strict=True)), **fields}
    read = read_adios if output["format"] == "adios2" else _read_fld
    time, blocks = read(path)
    for earlier in reversed(paths[:index]):
        if "X" not in blocks and (read is read_adios or _has_mesh(earlier)):
            blocks = {code: x for code, x in read(earlier)[1].items() if code == "X"} | blocks
    velocity, scalars = list(blocks.get("U", ())), list(blocks.get("S", ()))
    coordinates = dict(zip("xyz", blocks.get("X", ()), strict=False))
    flat = output.get("direction") in _PLANES
    if flat:
        coordinates = dict(zip(_PLANES[output["direction"]], coordinates.values(), strict=False))
        velocity = velocity and [*velocity[:2], scalars.pop()]
    listed = [
        *([blocks["P"]] if "P" in blocks else []),
        *velocity,
        *([blocks["T"]] if "T" in blocks else []),
        *scalars,
    ]
    if len(listed) != len(names):
        raise InputError(
            f"{path}: it was written when the run had other fields than {', '.join(names)}."
        )
    arrays = coordinates | dict(zip(names, listed, strict=True))
    return {
        "time": time,
        **{name: array[:, 0] if flat else array for name, array in arrays.items()},
    }


def _has_mesh(path: Path) -> bool:
    return "X" in read_header(InputFile(path, "Field file")).codes


def _read_fld(path: Path) -> tuple[float, dict[str, np.ndarray]]:
    file = read_fld_share(path, Communicator())
    return file.time, file.blocks
