"""The vector registers of the processor that numba compiles for, and moves in and out of them."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba.core import cgutils, codegen, config

FEATURES: str = (
    codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
)
HAS_MASK_REGISTERS = "+avx512vl" in FEATURES
VECTOR_BYTES = 64 if HAS_MASK_REGISTERS else 32 if "+avx" in FEATURES else 16
REGISTERS = 32 if HAS_MASK_REGISTERS or "+neon" in FEATURES else 16

INDEX = ir.IntType(64)
LANE = ir.IntType(32)


def byte_size(scalar: ir.Type) -> int:
    if isinstance(scalar, ir.IntType):
        return int(scalar.width) // 8
    return 8 if isinstance(scalar, ir.DoubleType) else 4


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: Any) -> Any:
    """Call an LLVM intrinsic."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def suffix(vector: ir.VectorType) -> str:
    """The part of an LLVM intrinsic's name that gives its vector type."""
    return f"v{vector.count}{vector.element.intrinsic_name}"


def shuffle(builder: ir.IRBuilder, vector: Any, lanes: list[int]) -> Any:
    if lanes == list(range(vector.type.count)):
        return vector
    order = ir.Constant(ir.VectorType(LANE, len(lanes)), lanes if any(lanes) else None)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), order)


def splat(builder: ir.IRBuilder, scalar: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, 1), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, scalar, LANE(0)), [0] * width)


def _first_lanes(builder: ir.IRBuilder, count: Any, width: int) -> Any:
    if isinstance(count, int):
        flags = [int(lane < count) for lane in range(width)]
        return ir.Constant(ir.VectorType(ir.IntType(1), width), flags)
    lanes = ir.Constant(ir.VectorType(INDEX, width), list(range(width)))
    return builder.icmp_signed("<", lanes, splat(builder, count, width))


def load(builder: ir.IRBuilder, address: Any, width: int, count: Any) -> Any:
    """Load `count` values (an int, or a run-time value) into a vector that is zero beyond."""
    scalar = address.type.pointee
    vector, align = ir.VectorType(scalar, width), byte_size(scalar)

    def exact(count: int) -> Any:
        source = builder.bitcast(address, ir.VectorType(scalar, count).as_pointer())
        lanes = [min(lane, count) for lane in range(width)]
        return shuffle(builder, builder.load(source, align=align), lanes)

    def masked() -> Any:
        source = builder.bitcast(address, vector.as_pointer())
        mask, zeros = _first_lanes(builder, count, width), ir.Constant(vector, None)
        name = f"llvm.masked.load.{suffix(vector)}.p0"
        return call(builder, name, vector, source, LANE(align), mask, zeros)

    return _access(builder, width, count, exact, masked)


def store(builder: ir.IRBuilder, address: Any, value: Any, count: Any) -> None:
    """Store the first `count` lanes of a vector."""
    width, align = value.type.count, byte_size(value.type.element)

    def exact(count: int) -> None:
        part = shuffle(builder, value, list(range(count)))
        builder.store(part, builder.bitcast(address, part.type.as_pointer()), align=align)

    def masked() -> None:
        target = builder.bitcast(address, value.type.as_pointer())
        name, mask = (
            f"llvm.masked.store.{suffix(value.type)}.p0",
            _first_lanes(builder, count, width),
        )
        call(builder, name, ir.VoidType(), value, target, LANE(align), mask)

    _access(builder, width, count, exact, masked)


def _access(builder: ir.IRBuilder, width: int, count: Any, exact: Any, masked: Any) -> Any:
    """Without mask registers a masked access is slow, so then only the tail of a loop uses one."""
    if isinstance(count, int):
        return exact(count) if count == width or not HAS_MASK_REGISTERS else masked()
    if HAS_MASK_REGISTERS:
        return masked()
    with builder.if_else(builder.icmp_signed(">=", count, INDEX(width)), likely=True) as branches:
        with branches[0]:
            whole = exact(width), builder.block
        with branches[1]:
            tail = masked(), builder.block
    if whole[0] is None:
        return None
    merged = builder.phi(whole[0].type)
    merged.add_incoming(*whole)
    merged.add_incoming(*tail)
    return merged


def prefetch(builder: ir.IRBuilder, address: Any) -> None:
    """Ask for a cache line in the second-level cache. The address need not be valid."""
    line = builder.bitcast(address, ir.IntType(8).as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), line, LANE(0), LANE(2), LANE(1))
