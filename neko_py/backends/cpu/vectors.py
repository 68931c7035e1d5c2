"""Explicit SIMD vectors for numba, whose own loops LLVM vectorises poorly.

A kernel receives each array as a `Span`, a bare pointer. Indexing a span with an integer gives
a number. Indexing it with the `p` of `for p in lanes(size, real)` gives a vector of `real`,
whatever the array's type, and touches nothing at or beyond `size`:

    for p in lanes(size, real):
        out[p] = a * x[p] + y[p]

`span + offset` moves a span. `rows(span, stride)` allows `span[row, p]`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import RefType, iternext_impl, lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import NativeValue, intrinsic, models, overload, register_model, unbox

from neko_py.backends.cpu import machine
from neko_py.backends.cpu.machine import INDEX, LANE

#: In a kernel's signature: an array, which arrives as a `Span`, or None.
Values = Any
#: The type of the arithmetic, by its number of bits.
REALS = {32: np.float32, 64: np.float64}

_ARITHMETIC = ("contract", "arcp", "nsz")


class Span(types.Type):
    """Values at `address + row * stride + index`; if `stepped`, the index is times `step`."""

    def __init__(self, dtype: Any, stepped: bool = False) -> None:
        self.dtype, self.stepped = dtype, stepped
        super().__init__(f"Span({dtype}, {stepped})")


class Vector(types.Type):
    """One register of reals."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.width = dtype, 8 * machine.VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


class Lanes(types.Type):
    """The index of one vector: an offset, and how many values remain unless `whole`."""

    def __init__(self, vector: Vector, whole: bool) -> None:
        self.vector, self.whole = vector, whole
        super().__init__(f"Lanes({vector}, {whole})")


class LaneRange(types.SimpleIteratorType):
    def __init__(self, lanes: Lanes) -> None:
        super().__init__(f"LaneRange({lanes})", lanes)


def _model(kind: type, members: Callable[[Any], dict[str, Any]]) -> None:
    register_model(kind)(
        lambda manager, type_: models.StructModel(manager, type_, list(members(type_).items()))
    )


_model(Span, lambda t: dict(address=types.CPointer(t.dtype), stride=types.intp, step=types.intp))
_model(Lanes, lambda t: dict(offset=types.intp, count=types.intp))
_model(LaneRange, lambda t: dict(cursor=types.EphemeralPointer(types.intp), size=types.intp))
register_model(Vector)(
    lambda manager, t: models.PrimitiveModel(
        manager, t, ir.VectorType(manager.lookup(t.dtype).get_value_type(), t.width)
    )
)


def _members(builder: Any, struct: Any) -> list[Any]:
    return [builder.extract_value(struct, index) for index in range(len(struct.type))]


_struct = cgutils.make_anonymous_struct


@unbox(Span)
def _span_from_array(span: Span, array: Any, c: Any) -> NativeValue:
    # NumPy's ABI puts the data pointer straight after the object header.
    pointer = c.context.get_value_type(types.CPointer(span.dtype))
    field = cgutils.pointer_add(c.builder, array, object.__basicsize__, pointer.as_pointer())
    return NativeValue(_struct(c.builder, [c.builder.load(field), INDEX(0), INDEX(1)]))


def _operation(function: Any, typer: Callable[..., Any], *patterns: tuple[Any, ...]) -> Any:
    """Register the decorated code generator; `typer` gives the result's type."""

    class Template(AbstractTemplate):
        def generic(self, args: tuple[Any, ...], _: Any) -> Any:
            for pattern in patterns:
                if len(args) == len(pattern) and all(map(isinstance, args, pattern)):
                    return typer(*args)(*args)
            return None

    def register(generate: Any) -> Any:
        infer_global(function)(Template)
        for pattern in patterns:
            lower_builtin(function, *pattern)(generate)
        return generate

    return register


def _as_vector(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    return machine.splat(builder, context.cast(builder, value, given, vector.dtype), vector.width)


def convert(builder: Any, value: Any, scalar: ir.Type) -> Any:
    source, target = value.type.element, ir.VectorType(scalar, value.type.count)
    if isinstance(source, ir.IntType):
        return builder.uitofp(value, target)
    if source == scalar:
        return value
    return (builder.fpext if isinstance(scalar, ir.DoubleType) else builder.fptrunc)(value, target)


def _last(index: Any) -> Any:
    return index[1] if isinstance(index, types.BaseTuple) else index


def _locate(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """The address that `span[index]` names and, for lanes, how many values to touch."""
    address, stride, step = _members(builder, args[0])
    index, kind = args[1], signature.args[1]
    if isinstance(kind, types.BaseTuple):
        row, index = _members(builder, index)
        row, kind = context.cast(builder, row, kind[0], types.intp), kind[1]
        address = builder.gep(address, [builder.mul(row, stride)])
    if isinstance(kind, Lanes):
        index, count = _members(builder, index)
        count = kind.vector.width if kind.whole else count
    else:
        index, count = context.cast(builder, index, kind, types.intp), None
    offset = builder.mul(index, step) if signature.args[0].stepped else index
    return builder.gep(address, [offset]), count


_INDICES = (types.Integer, Lanes, types.BaseTuple)


@_operation(
    operator.getitem,
    lambda span, index: getattr(_last(index), "vector", span.dtype),
    *[(Span, index) for index in _INDICES],
)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, count = _locate(context, builder, signature, args)
    if count is None:
        return builder.load(address)
    vector = context.get_value_type(signature.return_type)
    return convert(builder, machine.load(builder, address, vector.count, count), vector.element)


@_operation(
    operator.setitem,
    lambda *_: types.none,
    *[(Span, index, value) for index in _INDICES for value in (Vector, types.Number)],
)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    span, index, given = signature.args
    address, count = _locate(context, builder, signature, args)
    if count is None:
        builder.store(context.cast(builder, args[2], given, span.dtype), address)
    else:
        value = _as_vector(context, builder, args[2], given, _last(index).vector)
        machine.store(builder, address, convert(builder, value, address.type.pointee), count)
    return context.get_dummy_value()


@_operation(operator.add, lambda moved, _: moved, (Span, types.Integer), (Lanes, types.Integer))
def _move(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    if isinstance(signature.args[0], Span):
        start, _ = _locate(context, builder, signature, args)
    else:
        offset = context.cast(builder, args[1], signature.args[1], types.intp)
        start = builder.add(builder.extract_value(args[0], 0), offset)
    return builder.insert_value(args[0], start, 0)


def _arithmetic(function: Any, instruction: str) -> None:
    @_operation(
        function,
        lambda left, right: left if isinstance(left, Vector) else right,
        (Vector, Vector),
        (Vector, types.Number),
        (types.Number, Vector),
    )
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = (
            _as_vector(context, builder, value, given, signature.return_type)
            for value, given in zip(args, signature.args, strict=True)
        )
        return getattr(builder, instruction)(left, right, flags=_ARITHMETIC)


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, "i" + _name), _instruction)


def _lanewise(function: Any, name: str, *pattern: Any) -> None:
    @_operation(function, lambda first, *_: first, pattern)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0].type
        return machine.call(builder, f"llvm.{name}.{machine.suffix(vector)}", vector, *args)


def larger(left: Any, right: Any) -> Any:
    """The larger value of each lane; NaN if either is."""


_lanewise(abs, "fabs", Vector)
_lanewise(larger, "maximum", Vector, Vector)


@intrinsic(prefer_literal=True)
def lanes(_: Any, size: Any, real: Any) -> Any:
    """Iterate over `size` values, one vector of `real` at a time."""
    vector = Vector(real.instance_type)
    whole = isinstance(size, types.IntegerLiteral) and size.literal_value % vector.width == 0

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _struct(builder, [cgutils.alloca_once_value(builder, INDEX(0)), args[0]])

    return LaneRange(Lanes(vector, whole))(types.intp, real), generate


@lower_builtin("iternext", LaneRange)
@iternext_impl(RefType.UNTRACKED)
def _next_lanes(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    cursor, size = _members(builder, args[0])
    offset = builder.load(cursor)
    result.set_valid(builder.icmp_signed("<", offset, size))
    result.yield_(_struct(builder, [offset, builder.sub(size, offset)]))
    builder.store(builder.add(offset, INDEX(signature.args[0].yield_type.vector.width)), cursor)


@intrinsic
def zero(_: Any, real: Any) -> Any:
    vector = Vector(real.instance_type)
    return vector(real), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


def _across_lanes(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def reduction(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = args[0]
            while (half := value.type.count // 2) > 0:
                low = machine.shuffle(builder, value, list(range(half)))
                high = machine.shuffle(builder, value, list(range(half, 2 * half)))
                value = combine(builder, low, high)
            return builder.extract_element(value, LANE(0))

        return vector.dtype(vector), generate

    return reduction


total = _across_lanes(lambda builder, low, high: builder.fadd(low, high))
largest = _across_lanes(
    lambda builder, low, high: machine.call(
        builder, f"llvm.maximum.{machine.suffix(low.type)}", low.type, low, high
    )
)


@intrinsic
def rows(_: Any, span: Any, stride: Any) -> Any:
    """View a span as rows that lie `stride` values apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_value(args[0], args[1], 1)

    return span(span, types.intp), generate


@intrinsic
def row(_: Any, span: Any, index: Any) -> Any:
    """View a span from the start of one of its rows."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, stride, _ = _members(builder, args[0])
        return builder.insert_value(
            args[0], builder.gep(address, [builder.mul(args[1], stride)]), 0
        )

    return span(span, types.intp), generate


@intrinsic
def table_of(_: Any, values: Any, layout: Any, element: Any) -> Any:
    """One element's part of an `ElementFactors`, as `table[quantity, p]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = builder.gep(builder.extract_value(args[1], 0), [builder.mul(args[2], INDEX(3))])
        start, stride, step = (builder.load(builder.gep(entry, [INDEX(k)])) for k in range(3))
        address = builder.gep(builder.extract_value(args[0], 0), [start])
        return _struct(builder, [address, stride, step])

    return Span(values.dtype, stepped=True)(values, layout, types.intp), generate


@intrinsic(prefer_literal=True)
def scratch(_: Any, real: Any, count: Any, size: Any) -> Any:
    """`count` rows of `size` zeros on the stack; both are constants of the kernel."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = context.get_value_type(real.instance_type)
        # Whole cache lines, and one more, so that rows do not compete for the same cache sets.
        stride = -(-size.literal_value // 16) * 16 + 16
        length = count.literal_value * stride
        address = cgutils.alloca_once(builder, scalar, size=length)
        address.align = 64
        cgutils.memset(builder, address, INDEX(length * machine.byte_size(scalar)), 0)
        return _struct(builder, [address, INDEX(stride), INDEX(1)])

    return Span(real.instance_type)(real, count, size), generate


def in_type_of(spare: Values, values: Values, size: int, real: Any) -> Values:
    """`values` if they are of the type `real`, or else a copy of them in `spare`."""


@overload(in_type_of, inline="always")
def _in_type_of(spare: Any, values: Any, size: Any, real: Any) -> Any:
    def convert(spare: Any, values: Any, size: Any, real: Any) -> Any:
        for p in lanes(size, real):
            spare[p] = values[p]
        return spare

    def keep(spare: Any, values: Any, size: Any, real: Any) -> Any:
        return values

    return keep if values.dtype == spare.dtype else convert


@intrinsic
def prefetch(_: Any, span: Any, index: Any) -> Any:
    """Start to fetch `span[index]`, which may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        machine.prefetch(builder, _locate(context, builder, signature, args)[0])
        return context.get_dummy_value()

    return types.none(span, index), generate
