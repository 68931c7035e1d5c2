"""Read and write one snapshot in Nek5000's field format, such as `field0.f00000`.

After the header come the element ids, the blocks as [element, component, point], and in 3-D
each block's [element, component, (minimum, maximum)] in single precision.

In 2-D, X and U have two components. A third one of U that is not zero becomes the last S.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from neko_py.io.fld_header import HEADER_SIZE, VECTOR_CODES, Header, read_header
from neko_py.io.reading import InputFile
from neko_py.io.rows import ElementOrder
from neko_py.io.write_queue import WriteQueue
from neko_py.io.writing import OutputFile
from neko_py.mesh.mesh import Mesh
from neko_py.parallel import Communicator

WORD_SIZES = {"single": 4, "double": 8}
MOST_SCALARS = 99

#: The range of z over which a 2-D file is extruded, or None to leave it flat.
Span = tuple[Any, Any] | None


@dataclass(frozen=True)
class FieldFile:
    """This rank's elements of a snapshot, in float64 and at the file's polynomial order."""

    time: float
    #: The time step in Nek5000's files, the file counter in Neko's.
    step: int
    #: Points along a side of an element.
    n: int
    #: Those present of X and U (3, E, t, s, r), P and T (E, t, s, r), and S, a list of the latter.
    blocks: dict[str, Any]
    elements: int
    word_size: int
    dimension: int


def write_fld(
    path: str | Path,
    mesh: Mesh,
    time: float,
    step: int,
    blocks: Mapping[str, Any],
    precision: Literal["single", "double"] = "single",
    queue: WriteQueue | None = None,
) -> None:
    """Write host arrays, laid out as `FieldFile.blocks`, in mesh order. Collective."""
    codes, arrays = _in_file_order(blocks, mesh.count)
    total, (depth, _, n) = mesh.global_count, arrays[0].shape[-3:]
    dimension = 2 if depth == 1 else 3
    has_w = dimension == 2 and "U" in blocks and mesh.comm.any(blocks["U"][2].any())
    if has_w:
        codes, arrays = _listed({**blocks, "S": [*blocks.get("S", ()), blocks["U"][2]]})
    header = Header(WORD_SIZES[precision], n, dimension, total, time, step, codes, ends_in_w=has_w)
    order = ElementOrder(mesh.comm, mesh.element_ids, total)
    with OutputFile(path, "Field file", mesh.comm, queue) as file, np.errstate(over="ignore"):
        file.write_once([(0, header.to_bytes())])
        ids = np.arange(order.share.start + 1, order.share.stop + 1, dtype="<i4")
        offset = file.write_table(HEADER_SIZE, ids, total)
        ranges = []
        for code, array in zip(codes, arrays, strict=True):
            parts = array[:dimension] if code in VECTOR_CODES else array[None]
            rows = parts.reshape(len(parts), mesh.count, n**dimension).swapaxes(0, 1)
            rows = order.to_slice(np.ascontiguousarray(rows, f"<f{header.word_size}"))
            offset = file.write_table(offset, rows, total)
            ranges.append(np.stack([rows.min(axis=2), rows.max(axis=2)], axis=2).astype("<f4"))
        for rows in ranges if dimension == 3 else ():
            offset = file.write_table(offset, rows, total)


def write_flat_fld(
    path: str | Path, comm: Communicator, time: float, step: int, blocks: Mapping[str, Any],
    precision: Literal["single", "double"], queue: WriteQueue | None = None,
) -> None:  # fmt: skip
    """Write a two-dimensional file from [element, n, n] arrays that all ranks hold whole."""
    codes, arrays = _listed(blocks)
    total, n = arrays[0].shape[-3], arrays[0].shape[-1]
    header, share = Header(WORD_SIZES[precision], n, 2, total, time, step, codes), comm.share(total)
    with OutputFile(path, "Field file", comm, queue) as file, np.errstate(over="ignore"):
        file.write_once([(0, header.to_bytes())])
        offset = file.write_table(HEADER_SIZE, np.array(share, "<i4") + 1, total)
        for array in arrays:
            rows = array.reshape(-1, total, n * n).swapaxes(0, 1)[share.start : share.stop]
            offset = file.write_table(offset, rows.astype(f"<f{header.word_size}"), total)


def _listed(blocks: Mapping[str, Any]) -> tuple[str, list[np.ndarray]]:
    codes, scalars = [code for code in "XUPT" if code in blocks], list(blocks.get("S", ()))
    arrays = [blocks[code] for code in codes] + scalars
    if not arrays or set(blocks) - set("XUPTS") or len(scalars) > MOST_SCALARS:
        raise ValueError(f"a field file holds X, U, P, T and up to {MOST_SCALARS} fields in S")
    return "".join(codes) + "S" * len(scalars), arrays


def _in_file_order(blocks: Mapping[str, Any], count: int) -> tuple[str, list[np.ndarray]]:
    codes, arrays = _listed(blocks)
    depth, _, n = arrays[0].shape[-3:]
    field = count, 1 if depth == 1 else n, n, n
    for code, array in zip(codes, arrays, strict=True):
        shape = (3, *field) if code in VECTOR_CODES else field
        if array.shape != shape:
            raise ValueError(f"block {code} has the shape {array.shape}, not {shape}")
    return codes, arrays


def read_fld(path: str | Path, mesh: Mesh) -> FieldFile:
    """Read a snapshot of this mesh; a 2-D one is extruded over a 3-D mesh. Collective."""
    with mesh.comm.agree():
        file = InputFile(path, "Field file")
        header = read_header(file)
        _check_fit(file, header, mesh)
    bottom, top = (mesh.corners[:, vertex, 2, None, None, None] for vertex in (0, 4))
    span = (bottom, top) if mesh.dimension == 3 else None
    return _read(file, header, mesh.comm, mesh.element_ids, span)


def read_fld_share(path: str | Path, comm: Communicator) -> FieldFile:
    """Read this rank's share of any snapshot. Collective."""
    with comm.agree():
        file = InputFile(path, "Field file")
        header = read_header(file)
        file.require(HEADER_SIZE + 4 * header.elements, "its element ids")
    return _read(file, header, comm, np.array(comm.share(header.elements), np.int64), None)


def _read(
    file: InputFile, header: Header, comm: Communicator, elements: np.ndarray, span: Span
) -> FieldFile:
    total, real = header.elements, np.dtype(f"{header.byte_order}f{header.word_size}")
    points, offset = header.n**header.dimension, HEADER_SIZE + 4 * total
    with comm.agree():
        components = sum(map(header.components, header.codes))
        file.require(offset + total * components * points * real.itemsize, "its fields")
        ids = file.read_rows(HEADER_SIZE, header.byte_order + "i4", comm.share(total))
    ids = ids.astype(np.int64)
    stored, wanted = _stored_order(file, ids, comm, total), ElementOrder(comm, elements, total)

    blocks: dict[str, Any] = {}
    for code in header.codes:
        row = np.dtype((real, (header.components(code), points)))
        with comm.agree():
            rows = file.read_rows(offset, row, stored.share)
            finite = np.isfinite(rows).all(axis=(1, 2))
            if not finite.all():
                raise file.error(
                    f"block {code} has a value that is not finite in element "
                    f"{ids[finite.argmin()]}; use an earlier snapshot"
                )
        offset += total * row.itemsize
        rows = wanted.from_slice(stored.to_slice(rows.astype(real.newbyteorder("="), copy=False)))
        block = _as_block(code, rows, header, span)
        blocks[code] = [*blocks.get("S", []), block] if code == "S" else block
    if header.ends_in_w:
        blocks["U"][2] = blocks["S"].pop()
    sizes = total, header.word_size, header.dimension
    return FieldFile(header.time, header.step, header.n, blocks, *sizes)


def _check_fit(file: InputFile, header: Header, mesh: Mesh) -> None:
    if header.elements != mesh.global_count:
        raise file.error(
            f"it has {header.elements} elements, but the mesh has {mesh.global_count}; "
            "give a field that was written on this mesh, or set interpolate to true"
        )
    if header.dimension == 2 and (mesh.partners[:, 4] != 6 * mesh.element_ids + 5).any():
        raise file.error("it is 2-D, but the mesh is not a periodic slab one element thick")


def _stored_order(file: InputFile, ids: np.ndarray, comm: Communicator, total: int) -> ElementOrder:
    """Nek5000 stores elements rank by rank, and some tools count them from 0."""
    positions = ids if comm.any((ids == 0).any()) else ids - 1
    damage = file.error(f"the file is damaged: its element ids are not 1 to {total}, each once")
    with comm.agree():
        if ((positions < 0) | (positions >= total)).any():
            raise damage
    order = ElementOrder(comm, positions, total)
    with comm.agree():
        if not order.fills_slice():
            raise damage
    return order


def _as_block(code: str, rows: np.ndarray, header: Header, span: Span) -> np.ndarray:
    n, components = header.n, header.components(code)
    layers = n if header.dimension == 3 else 1
    block = np.zeros((3 if code in VECTOR_CODES else 1, len(rows), n if span else layers, n, n))
    block[:components] = rows.swapaxes(0, 1).reshape(components, len(rows), layers, n, n)
    if code == "X" and header.dimension == 2 and span:
        inner = np.polynomial.Legendre.basis(n - 1).deriv().roots()
        heights = (np.concatenate([[-1], inner, [1]])[:, None, None] + 1) / 2
        block[2] = span[0] + (span[1] - span[0]) * heights
    return block if code in VECTOR_CODES else block[0]
