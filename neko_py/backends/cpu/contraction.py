"""The tensor contraction behind every element operator, generated for its exact sizes.

    out[o, i, q] = sum_k matrix[i, k] source[o, k, q]

with o < outer, i < m, k < n and q < inner. The direction r of an element has inner = 1, s has
inner = n and t has outer = 1. The result is built in tiles that stay in registers: one factor
is loaded as vectors and the other broadcast. Along r the vectors are rows of the transposed
matrix, so a matrix is a span of two rows: itself, then its transpose.

A matrix that keeps or changes its sign when turned end to end has a parity. Along s and t it
then acts on the even and the odd part of the source apart, with half the multiplications.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, register_jitable

from neko_py.backends.cpu import machine
from neko_py.backends.cpu.machine import INDEX

_CACHE_LINE = 64
_BYTES = ir.IntType(8).as_pointer()


@dataclass(frozen=True)
class _Product:
    """C[o] (+)= A B[o] for o < batch, where A is rows x depth and B[o] is depth x columns."""

    batch: int
    rows: int
    depth: int
    columns: int
    b_stride: int
    c_stride: int
    parity: int
    accumulate: bool
    #: Cache lines of other arrays to prefetch on the way, so that memory works while the core does.
    lines_ahead: tuple[int, ...]


class _Emitter:
    def __init__(self, function: ir.Function, product: _Product) -> None:
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        self.product = product
        self.c, self.a, self.b, *ahead = function.args
        self.cursors = [cgutils.alloca_once_value(builder, address) for address in ahead]
        self.width = machine.VECTOR_BYTES // machine.byte_size(self.c.type.pointee)
        vectors, registers = -(-product.columns // self.width), machine.REGISTERS - 1
        # With a parity, each row of the first half has two sums and yields its mirror image too.
        self.parts = 2 if product.parity else 1
        self.rows, self.steps = -(-product.rows // self.parts), -(-product.depth // self.parts)
        most_held = max(1, min(3, registers // (2 * self.rows + 2))) if product.parity else 3
        self.tile_vectors = _even_part(vectors, most_held)
        self.tile_batch = _even_part(product.batch, most_held // self.tile_vectors)
        held = self.parts * self.tile_vectors * self.tile_batch
        self.tile_rows = _even_part(self.rows, min(12, (registers - held) // held))
        tiles = -(-vectors // self.tile_vectors) * -(-product.batch // self.tile_batch)
        tiles *= -(-self.rows // self.tile_rows)
        self.lines_a_tile = [-(-lines // tiles) for lines in product.lines_ahead]

    def emit(self) -> None:
        size, columns = self.product, self.tile_vectors * self.width
        self._blocks(size.batch, self.tile_batch, lambda o, batch:
            self._blocks(size.columns, columns, lambda q, count:
                self._blocks(self.rows, self.tile_rows, lambda i, rows:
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

    def _at(self, base: Any, offset: int, *terms: tuple[Any, int]) -> Any:
        for index, stride in terms:
            base = self.builder.gep(base, [self.builder.mul(index, INDEX(stride))])
        return self.builder.gep(base, [INDEX(offset)]) if offset else base

    def _tile(self, o: Any, batch: int, q: Any, columns: int, i: Any, rows: int) -> None:
        builder, size = self.builder, self.product
        b_batch, c_batch = size.depth * size.b_stride, size.rows * size.c_stride
        width = min(self.width, 1 << (columns - 1).bit_length())
        pieces = [
            (member, start, min(self.width, columns - start))
            for member in range(batch)
            for start in range(0, columns, self.width)
        ]
        b = self._at(self.b, 0, (o, b_batch), (q, 1))

        def source_row(k: int) -> list[Any]:
            return [
                machine.load(
                    builder, self._at(b, member * b_batch + k * size.b_stride + start), width, count
                )
                for member, start, count in pieces
            ]

        sums = self._sums(self._at(self.a, 0, (i, size.depth)), rows, source_row)
        c, results = self._at(self.c, 0, (o, c_batch), (q, 1)), []
        for r in range(rows):
            for piece, (member, start, count) in enumerate(pieces):
                for sign, value in self._unfolded(sums[0, r, piece], sums.get((1, r, piece))):
                    offset = (
                        member * c_batch
                        + start
                        + (r if sign > 0 else size.rows - 1 - r) * size.c_stride
                    )
                    results.append([self._at(c, offset, (i, sign * size.c_stride)), value, count])
        # All loads come first: a load that overlaps a recent masked store has to wait for it.
        for result in results if size.accumulate else ():
            result[1] = builder.fadd(result[1], machine.load(builder, result[0], width, result[2]))
        for result in results:
            machine.store(builder, *result)

    def _sums(
        self, a: Any, rows: int, source_row: Callable[[int], list[Any]]
    ) -> dict[tuple[int, int, int], Any]:
        """The products, by part (even or odd), row and vector."""
        builder, depth = self.builder, self.product.depth
        sums: dict[tuple[int, int, int], Any] = {}
        for k in range(self.steps):
            self._prefetch(k)
            parts, mirror = [(k, source_row(k))], depth - 1 - k
            if self.product.parity and mirror > k:
                pairs = list(zip(parts[0][1], source_row(mirror), strict=True))
                parts = [
                    (k, [builder.fadd(*p) for p in pairs]),
                    (mirror, [builder.fsub(*p) for p in pairs]),
                ]
            for part, (column, vectors) in enumerate(parts):
                for r in range(rows):
                    entry = builder.load(self._at(a, r * depth + column))
                    factor = machine.splat(builder, entry, vectors[0].type.count)
                    for piece, vector in enumerate(vectors):
                        term = builder.fmul(factor, vector, flags=["contract"])
                        if k:
                            term = builder.fadd(sums[part, r, piece], term, flags=["contract"])
                        sums[part, r, piece] = term
        return sums

    def _unfolded(self, even: Any, odd: Any) -> list[tuple[int, Any]]:
        """The results of a row (1) and of its mirror image (-1)."""
        if odd is None:
            return [(1, even)]
        mirrored = self.builder.fsub(*(even, odd)[:: self.product.parity])
        return [(1, self.builder.fadd(even, odd)), (-1, mirrored)]

    def _prefetch(self, step: int) -> None:
        for cursor, lines in zip(self.cursors, self.lines_a_tile, strict=True):
            for _ in range(step, lines, self.steps):
                address = self.builder.load(cursor)
                machine.prefetch(self.builder, address)
                self.builder.store(self._at(address, _CACHE_LINE), cursor)


def _even_part(total: int, limit: int) -> int:
    """The size of the fewest near-equal parts of `total` that are at most `limit`."""
    return -(-total // -(-total // limit))


def _multiply(context: Any, builder: Any, product: _Product, *pointers: Any) -> None:
    """Call the product on C, A and B, and the addresses to prefetch from."""
    pointers = *pointers[:3], *(builder.bitcast(address, _BYTES) for address in pointers[3:])
    signature = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
    name, text = _definition(product, signature)
    if name not in builder.module.globals:
        module = binding.parse_assembly(text)
        module.triple, module.data_layout = builder.module.triple, builder.module.data_layout
        context.active_code_library.add_llvm_module(module)
    builder.call(cgutils.get_or_insert_function(builder.module, signature, name), pointers)


@cache
def _definition(product: _Product, signature: ir.FunctionType) -> tuple[str, str]:
    """A name and its LLVM text. Writing that is slow, so kernels share it."""
    *sizes, lines = astuple(product)
    words = "product", signature.args[0].pointee, *sizes, *lines
    function = ir.Function(ir.Module(), signature, "_".join(map(str, words)).replace("-", "m"))
    function.linkage = "weak_odr"
    # Inlined, LLVM hoists the broadcasts out of the element loop and spills them.
    function.attributes.add("noinline")
    _Emitter(function, product).emit()
    return function.name, str(function.module)


def _contraction(accumulate: bool) -> Any:
    @intrinsic(prefer_literal=True)
    def contraction(
        _: Any,
        out: Any,
        matrix: Any,
        source: Any,
        shape: Any,
        first: Any = None,
        second: Any = None,
    ) -> Any:
        if not isinstance(shape, types.StringLiteral):
            return None
        outer, m, n, inner, source_stride, out_stride, parity, table_rows, *counts = map(
            int, shape.literal_value.split()
        )
        spans = {
            place: span for place, span in enumerate((first, second)) if hasattr(span, "dtype")
        }

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            target, factors, values = (builder.extract_value(span, 0) for span in args[:3])
            if n == 1:  # a derivative across a flat element
                if not accumulate:
                    length = INDEX(inner * machine.byte_size(target.type.pointee))
                    cgutils.memset(builder, target, length, 0)
                return context.get_dummy_value()

            def multiply(places: list[int]) -> None:
                ahead, bits = [], []
                for k in places:
                    address, stride = (builder.extract_value(args[4 + k], i) for i in range(2))
                    for _ in range(table_rows if spans[k].stepped else 1):
                        ahead.append(address)
                        bits.append(counts[k] * spans[k].dtype.bitwidth)
                        address = builder.gep(address, [stride])
                options = accumulate, tuple(-(-size // (8 * _CACHE_LINE)) for size in bits)
                if inner == 1:
                    transposed = builder.gep(factors, [builder.extract_value(args[1], 1)])
                    product = _Product(1, outer, n, m, m, m, 0, *options)
                    _multiply(context, builder, product, target, values, transposed, *ahead)
                else:
                    strides = source_stride, out_stride
                    product = _Product(outer, m, n, inner, *strides, parity, *options)
                    _multiply(context, builder, product, target, factors, values, *ahead)

            tables = [k for k in spans if spans[k].stepped]
            if not tables:
                multiply(list(spans))
                return context.get_dummy_value()
            # The table of an affine element, which has step 0, is too small to prefetch.
            step = builder.extract_value(args[4 + tables[0]], 2)
            with builder.if_else(builder.icmp_signed("==", step, INDEX(0))) as (affine, curved):
                with affine:
                    multiply([k for k in spans if k not in tables])
                with curved:
                    multiply(list(spans))
            return context.get_dummy_value()

        ahead_types = (types.Omitted(None) if span is None else span for span in (first, second))
        return types.none(out, matrix, source, shape, *ahead_types), generate

    return contraction


#: `contract(out, matrix, source, shape, *ahead)`, where `shape` comes from `along` and `ahead`
#: are up to two spans to prefetch meanwhile.
contract = _contraction(accumulate=False)
contract_add = _contraction(accumulate=True)


def along(
    axis: str, source: tuple[int, int, int], m: int, parity: int = 0, *,
    ahead: tuple[int, ...] = (), table_rows: int = 1, strides: tuple[int, int] | None = None,
) -> str:  # fmt: skip
    """Describe a contraction that takes one axis of a [t, s, r] block to `m` values.

    With a `parity` of 1 or -1, the matrix must come from `fold`. `ahead` counts the values to
    prefetch: from each of `table_rows` rows, for a table of geometric factors, since memory
    serves several slow streams faster than one burst. `strides` separate the rows of the source
    and of the result where they are not dense. The description is text, which numba passes on as
    a compile-time constant. Along an axis of one point, the result is zero.
    """
    t, s, r = source
    outer, n, inner = {"r": (t * s, r, 1), "s": (t, s, r), "t": (1, t, s * r)}[axis]
    return " ".join(
        map(str, (outer, m, n, inner, *(strides or (inner, inner)), parity, table_rows, *ahead))
    )


def directions(n: int, depth: int, parity: int = -1) -> tuple[str, str, str]:
    """The derivatives along r, s and t of an element, each able to prefetch two elements."""
    size = depth * n * n
    r, s, t = (along(axis, (depth, n, n), n, parity, ahead=(size, size)) for axis in "rst")
    return r, s, t


@register_jitable
def fold(out: Any, matrices: Any, own: int, transposed: int, m: int, n: int) -> Any:
    """Fill two rows of `out` from two of `matrices`, which hold an m x n matrix that has a parity.

    The left half of the first row takes the matrix's even part, and the right half its odd part.
    """
    for p in range(m * n):
        k = p % n
        value, mirrored = matrices[own * m * n + p], matrices[own * m * n + p + n - 1 - 2 * k]
        out[0, p] = (mirrored + value if 2 * k < n else mirrored - value) / 2
        out[1, p] = matrices[transposed * m * n + p]
    return out
