"""The tensor contraction behind every element operator, generated for its exact sizes.

    out[o, i, q] = sum_k matrix[i, k] source[o, k, q]

with o < outer, i < m, k < n and q < inner. The direction r of an element has inner = 1, s has
inner = n and t has outer = 1. The result is built in tiles that stay in registers: one factor
is loaded as vectors and the other broadcast. Along r the vectors are rows of the transposed
matrix, so a matrix is a span of two rows: itself, then its transpose.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from neko_py.backends.cpu import machine
from neko_py.backends.cpu.machine import INDEX

_CACHE_LINE = 64


@dataclass(frozen=True)
class _Product:
    """C[o] (+)= A B[o] for o < batch, where A is rows x depth and B[o] is depth x columns."""

    batch: int
    rows: int
    depth: int
    columns: int
    b_stride: int
    c_stride: int
    accumulate: bool
    #: How many cache lines to prefetch on the way, so that memory works while the core does.
    lines_ahead: int


class _Emitter:
    def __init__(self, function: ir.Function, product: _Product) -> None:
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        self.product = product
        self.c, self.a, self.b, ahead = function.args
        self.cursor = cgutils.alloca_once_value(builder, ahead)
        self.width = machine.VECTOR_BYTES // machine.byte_size(self.c.type.pointee)
        vectors = -(-product.columns // self.width)
        self.tile_vectors = _even_part(vectors, 3)
        self.tile_batch = _even_part(product.batch, 3 // self.tile_vectors)
        held = self.tile_vectors * self.tile_batch
        self.tile_rows = _even_part(product.rows, min(12, (machine.REGISTERS - 1 - held) // held))
        tiles = -(-vectors // self.tile_vectors) * -(-product.batch // self.tile_batch)
        self.lines_a_tile = -(-product.lines_ahead // (tiles * -(-product.rows // self.tile_rows)))

    def emit(self) -> None:
        size, columns = self.product, self.tile_vectors * self.width
        self._blocks(size.batch, self.tile_batch, lambda o, batch:
            self._blocks(size.columns, columns, lambda q, count:
                self._blocks(size.rows, self.tile_rows, lambda i, rows:
                    self._tile(o, batch, q, count, i, rows))))  # fmt: skip
        self.builder.ret_void()

    def _blocks(self, total: int, size: int, body: Callable[[Any, int], None]) -> None:
        """Emit a loop over the whole blocks, and then the remainder."""
        whole, rest = divmod(total, size)
        if whole:
            with cgutils.for_range(self.builder, INDEX(whole)) as loop:
                body(self.builder.mul(loop.index, INDEX(size)), size)
        if rest:
            body(INDEX(whole * size), rest)

    def _at(self, base: Any, *terms: tuple[Any, int]) -> Any:
        for index, stride in terms:
            base = self.builder.gep(base, [self.builder.mul(index, INDEX(stride))], inbounds=True)
        return base

    def _tile(self, o: Any, batch: int, q: Any, columns: int, i: Any, rows: int) -> None:
        builder, size = self.builder, self.product
        b_batch, c_batch = size.depth * size.b_stride, size.rows * size.c_stride
        a = self._at(self.a, (i, size.depth))
        b = self._at(self.b, (o, b_batch), (q, 1))
        c = self._at(self.c, (o, c_batch), (q, 1), (i, size.c_stride))
        pieces = [
            (member, start, min(self.width, columns - start))
            for member in range(batch)
            for start in range(0, columns, self.width)
        ]
        width = min(self.width, 1 << (columns - 1).bit_length())

        def at(base: Any, offset: int) -> Any:
            return builder.gep(base, [INDEX(offset)], inbounds=True)

        sums: dict[tuple[int, int], Any] = {}
        for k in range(size.depth):
            self._prefetch(len(range(k, self.lines_a_tile, size.depth)))
            vectors = [
                machine.load(builder, at(b, member * b_batch + k * size.b_stride + start), width, count)
                for member, start, count in pieces
            ]
            for r in range(rows):
                factor = machine.splat(builder, builder.load(at(a, r * size.depth + k)), width)
                for piece, vector in enumerate(vectors):
                    term = builder.fmul(factor, vector, flags=["contract"])
                    sums[r, piece] = builder.fadd(sums[r, piece], term, flags=["contract"]) if k else term
        targets = {
            (r, piece): (at(c, member * c_batch + r * size.c_stride + start), count)
            for r in range(rows)
            for piece, (member, start, count) in enumerate(pieces)
        }
        # All loads come first: a load that overlaps a recent masked store has to wait for it.
        if size.accumulate:
            for key, (address, count) in targets.items():
                sums[key] = builder.fadd(sums[key], machine.load(builder, address, width, count))
        for key, (address, count) in targets.items():
            machine.store(builder, address, sums[key], count)

    def _prefetch(self, lines: int) -> None:
        for _ in range(lines):
            address = self.builder.load(self.cursor)
            machine.prefetch(self.builder, address)
            self.builder.store(self.builder.gep(address, [INDEX(_CACHE_LINE)]), self.cursor)


def _even_part(total: int, limit: int) -> int:
    """The size of the fewest near-equal parts of `total` that are at most `limit`."""
    return -(-total // -(-total // limit))


def _multiply(builder: Any, product: _Product, c: Any, a: Any, b: Any, ahead: Any) -> None:
    ahead = builder.bitcast(ahead, ir.IntType(8).as_pointer())
    name = "_".join(map(str, ("product", c.type.pointee, *astuple(product))))
    function = builder.module.globals.get(name)
    if function is None:
        signature = ir.FunctionType(ir.VoidType(), [c.type, a.type, b.type, ahead.type])
        function = ir.Function(builder.module, signature, name)
        function.linkage = "internal"
        # Inlined, LLVM hoists the broadcasts out of the element loop and spills them.
        function.attributes.add("noinline")
        _Emitter(function, product).emit()
    builder.call(function, [c, a, b, ahead])


def _contraction(accumulate: bool) -> Any:
    @intrinsic(prefer_literal=True)
    def contraction(_: Any, out: Any, matrix: Any, source: Any, shape: Any, ahead: Any) -> Any:
        if not isinstance(shape, types.StringLiteral):
            return None
        outer, m, n, inner, source_stride, out_stride, wanted = map(int, shape.literal_value.split())
        lines = 0 if ahead == types.none else -(-wanted * ahead.dtype.bitwidth // (8 * _CACHE_LINE))

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            target, factors, values = (builder.extract_value(span, 0) for span in args[:3])
            later = builder.extract_value(args[4], 0) if lines else target
            if inner == 1:
                transposed = builder.gep(factors, [builder.extract_value(args[1], 1)])
                product = _Product(1, outer, n, m, m, m, accumulate, lines)
                _multiply(builder, product, target, values, transposed, later)
            else:
                product = _Product(outer, m, n, inner, source_stride, out_stride, accumulate, lines)
                _multiply(builder, product, target, factors, values, later)
            return context.get_dummy_value()

        return types.none(out, matrix, source, shape, ahead), generate

    return contraction


#: `contract(out, matrix, source, shape, ahead)`, where `shape` comes from `along` and `ahead`
#: is None or a span to prefetch meanwhile.
contract = _contraction(accumulate=False)
contract_add = _contraction(accumulate=True)


def along(
    axis: str, source: tuple[int, int, int], m: int, *, ahead: int = 0, strides: tuple[int, int] | None = None
) -> str:
    """Describe a contraction that takes one axis of a [t, s, r] block to `m` values.

    `ahead` counts the values to prefetch, and `strides` separate the rows of the source and of
    the result where they are not dense. The description is text, which numba passes on as a
    compile-time constant.
    """
    t, s, r = source
    outer, n, inner = {"r": (t * s, r, 1), "s": (t, s, r), "t": (1, t, s * r)}[axis]
    return " ".join(map(str, (outer, m, n, inner, *(strides or (inner, inner)), ahead)))


@intrinsic
def transpose(_: Any, matrix: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, stride = (builder.extract_value(args[0], member) for member in range(2))
        flipped = builder.insert_value(args[0], builder.gep(address, [stride]), 0)
        return builder.insert_value(flipped, builder.neg(stride), 1)

    return matrix(matrix), generate
