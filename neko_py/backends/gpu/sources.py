"""A kernel's CUDA C for given constants and array types, and the shape of its launch."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from neko_py.backends.kernels import MOST_ROWS
from neko_py.backends.pointwise import C_FUNCTIONS, OPERATORS, instructions
from neko_py.errors import InputError, on_all_ranks

#: What every CUDA device gives a block without being asked for more.
SHARED_BYTES = 48 * 1024
#: Blocks of a kernel that reduces: enough to fill any device, and few enough for one block to sum.
REDUCING_BLOCKS = 2048
REDUCTION_SPACE = 2 * MOST_ROWS * REDUCING_BLOCKS

_C_TYPES = {
    "float64": "double",
    "float32": "float",
    "int64": "long long",
    "int32": "int",
    "uint8": "unsigned char",
}
_PARAMETER = re.compile(r"(const )?(\w+)(\*)?(?: __restrict__)? (\w+)")


class Parameter(NamedTuple):
    name: str
    kind: Literal["index", "real", "array"]
    written: bool


@dataclass(frozen=True)
class KernelSource:
    name: str
    text: str
    threads: int
    #: How many pieces of work a block takes at a time.
    slots: int
    most_blocks: int
    parameters: tuple[Parameter, ...]
    #: Whether the partial results and the ticket of a reduction follow the parameters.
    reduces: bool

    def blocks(self, count: int) -> int:
        return min(max(-(-count // self.slots), 1), self.most_blocks)


def specialise(name: str, constants: dict[str, Any], arguments: Sequence[Any]) -> KernelSource:
    """Takes the arguments of `Kernels.launch`. Only their types reach the text."""
    body = _with_includes(f"{name}.cu")
    signature = " ".join(body.split()).partition(f"KERNEL {name}(")[2].partition(")")[0]
    declared = _PARAMETER.findall(signature)
    reduces = declared[-1][3] == "ticket"
    parameters = tuple(
        Parameter(
            key,
            "array" if pointer else "index" if c_type == "Index" else "real",
            bool(pointer and not const),
        )
        for const, c_type, pointer, key in (declared[:-2] if reduces else declared)
    )
    lanes, slots = _block_shape(name, constants)
    numbers = {**constants, "threads": lanes * slots, "slots": slots, "most_rows": MOST_ROWS}
    given = {p.name for p, value in zip(parameters, arguments, strict=True) if value is not None}
    numbers["resident_blocks"] = _resident_blocks(name, constants, given, lanes * slots)
    program = numbers.pop("program", None)
    lines = [f"#define {key.upper()} ({int(value)})" for key, value in numbers.items()]
    if program:
        lines.append(" \\\n    ".join(["#define PROGRAM", *_statements(program)]))
    lines.append(f"using real = {'float' if constants.get('bits') == 32 else 'double'};")
    for parameter, argument in zip(parameters, arguments, strict=True):
        if parameter.kind == "array":
            c_type = "double" if argument is None else _C_TYPES[argument.dtype.name]
            present = "false" if argument is None else "true"
            lines.append(
                f"using {parameter.name}_t = {c_type}; "
                f"constexpr bool has_{parameter.name} = {present};"
            )
    text = "\n".join([*lines, _with_includes("common.cuh"), body])
    # Element blocks are small and long-lived, so it takes more of them to end evenly.
    most_blocks = 2**31 - 1 if not reduces else REDUCING_BLOCKS * (4 if "n" in constants else 1)
    return KernelSource(name, text, lanes * slots, slots, most_blocks, parameters, reduces)


def _statements(program: str) -> Iterator[str]:
    """The C for a `Pointwise` program, which holds nothing but operations and numbers."""
    for line, (name, operands) in enumerate(instructions(program)):
        terms = [f"v{operand}" for operand in operands]
        if name == "store":
            yield f"out{operands[0]}[p + {operands[1]} * size] = {terms[2]};"
            continue
        if name == "load":
            value = f"in{operands[0]}[p + {operands[1]} * size]"
        elif name == "number":
            value = f"c{operands[0]}"
        elif name == "constant":
            sign = 0.0 if math.isnan(operands[0]) else math.copysign(1.0, operands[0])
            value = repr(operands[0]) if math.isfinite(operands[0]) else f"{sign} / v0"  # v0 is 0
        elif name == "where":
            value = "{} != 0 ? {} : {}".format(*terms)
        elif name in OPERATORS:
            value = f" {OPERATORS[name]} ".join(terms)
        else:
            value = f"{C_FUNCTIONS[name]}({', '.join(terms)})"
        yield f"const double v{line} = {value};"


def _resident_blocks(name: str, constants: dict[str, Any], given: set[str], threads: int) -> int:
    """How many blocks must fit in a multiprocessor's 65,536 registers.

    Left to itself the compiler spills a little to fit more, or takes every register it can.
    """
    registers = 128 if name in ("dots", "pointwise") else 64
    if "n" in constants:
        registers = 128 if constants.get("bits") == 32 or constants["n"] < 7 else 168
    # The registers lie in four banks, each serving whole warps.
    blocks = 4 * (16384 // (32 * registers)) // -(-threads // 32)
    is_tight = constants["n"] == 7 if name == "stress" else "h1_field" in given
    return max(blocks - is_tight, 1)


def _block_shape(name: str, constants: dict[str, Any]) -> tuple[int, int]:
    """The threads for one piece of work, and the pieces that a block takes."""
    if "n" not in constants:
        lanes = {"sparse_product": 8, "dense_product": 64}.get(name, 1)
        return lanes, 256 // lanes
    n, m = constants["n"], constants.get("m", 0)
    side = {"schwarz": n + 2, "transfer": max(n, m)}.get(name, n)
    planes = 3 if name in ("curl", "stress", "explicit_terms") else constants.get("components", 1)
    lanes = side * side * planes
    slots = max(128 // lanes, 1)
    if name == "explicit_terms" and m > 0:
        slots = min(
            slots, (SHARED_BYTES // 8 - 2 * n * m) // (max(6 * n * n, 3 * m * m) + 9 * n * m)
        )
        if not slots:
            message = (
                f"numerics.dealiased_polynomial_order: {m} points at order {n - 1} do not fit in a "
                f"GPU's shared memory. Use {3 * n // 2}, or --backend cpu."
            )
            raise on_all_ranks(InputError(message))
    return lanes, slots


@cache
def _with_includes(file_name: str) -> str:
    package = Path(__file__).resolve().parents[2]
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    text = (folder / file_name).read_text()
    return re.sub(
        r'^#include "(.+)"$', lambda match: _with_includes(match[1]), text, flags=re.MULTILINE
    )
