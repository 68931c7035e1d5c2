"""A text file with the three coordinates of a point in each line."""

from __future__ import annotations

import json
import math
import re
from pathlib import Path

import numpy as np

from neko_py.case.fortran_numbers import spelled_number
from neko_py.io.reading import InputFile

MOST_BYTES = 2**28
#: A spreadsheet's error values, such as #N/A and #DIV/0!, begin no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")


def read_points(path: Path) -> np.ndarray:
    """[point, axis]. Lines of words before the first point, and comments, are passed over."""
    file = InputFile(path, "Points file")
    if file.size > MOST_BYTES:
        raise file.error("it is larger than 256 MiB; use fewer points")
    points: list[list[float]] = []
    columns = ["x", "y", "z"]
    data = file.start(file.size)
    for number, line in enumerate(
        data.decode(json.detect_encoding(data), "replace").splitlines(), 1
    ):
        cells = _cells(_COMMENT.sub("", line))
        values = [_number(cell) for cell in cells]
        if not cells or (not points and all(value is None for value in values)):
            names = [re.split(r"\W", cell)[0].lower() for cell in cells]
            columns = names if sorted(names) == ["x", "y", "z"] else columns
            continue
        point = [value for value in values if value is not None and math.isfinite(value)]
        if len(cells) != 3 or len(point) != 3:
            raise file.error(f"line {number} must be three numbers x, y, z, not {line[:60]!r}")
        points.append(point)
    if not points:
        raise file.error("it holds no point; give x, y, z in each line")
    return np.array(points)[:, np.argsort(columns)]


def _cells(line: str) -> list[str]:
    """Commas part the numbers, unless quotes or another separator do; then they are decimal."""
    if '"' in line and "," in "".join(line.split('"')[1::2]):
        parts = line.split('"')
        parts[1::2] = [part.replace(",", ".") for part in parts[1::2]]
        line = "".join(parts)
    line = line.replace('"', "").strip()
    separator = next((mark for mark in ";|" if mark in line), None)
    if separator is None and "\t" in line and not re.search(r",\s", line):
        separator = "\t"
    cells = (
        line.replace(",", ".").split(separator)
        if separator
        else line.split("," if "," in line else None)
    )
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return spelled_number(cell.replace("\N{MINUS SIGN}", "-"))
