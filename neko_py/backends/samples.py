"""Calls of every kernel on random data, in the forms that a run uses.

They serve to compare one back end with another, to compile all kernels, and to time them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from neko_py.backends.operands import (
    AFFINE_WIDTH,
    BorderGroups,
    ElementFactors,
    NodeGroups,
    SchwarzFactors,
    SparseMatrix,
    stiffness_matrices,
    with_transposes,
)
from neko_py.backends.pointwise import C_FUNCTIONS, Pointwise

DOUBLE, SINGLE = np.float64, np.float32
_ROOTS = np.sqrt, np.log, np.log10
SHAPES = ("curved", "affine", "rectangular")


class Sample(NamedTuple):
    #: The method of `Kernels`, and what sets this call apart from the method's other samples.
    kernel: str
    variant: str
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def run(self, kernels: Any) -> None:
        getattr(kernels, self.kernel)(*self.arguments, **self.options)

    def converted(self, convert: Callable[[Any], Any]) -> Sample:
        """The same call on other arrays. An operand that is passed twice is converted once."""
        done: dict[int, Any] = {}

        def visit(item: Any) -> Any:
            if id(item) not in done:
                if isinstance(item, tuple | list):
                    done[id(item)] = getattr(item, "_make", tuple)(map(visit, item))
                else:
                    done[id(item)] = convert(item) if getattr(item, "ndim", 0) else item
            return done[id(item)]

        options = {key: visit(value) for key, value in self.options.items()}
        return self._replace(arguments=visit(self.arguments), options=options)

    def arrays(self) -> list[Any]:
        found: list[Any] = []
        self.converted(found.append)
        return found


def _call(kernel: str, variant: str, *arguments: Any, **options: Any) -> Sample:
    return Sample(kernel, variant, arguments, options)


class _Random:
    def __init__(self, elements: int, n: int, dimension: int = 3) -> None:
        self.rng, self.elements, self.n = np.random.default_rng(n), elements, n
        self.dimension, self.size = dimension, elements * n**dimension
        self.shape = self.element_shape(n)

    def element_shape(self, side: int) -> tuple[int, int, int]:
        return side if self.dimension == 3 else 1, side, side

    def values(self, *shape: int, dtype: Any = DOUBLE) -> np.ndarray:
        return self.rng.uniform(-1, 1, shape).astype(dtype)

    def positive(self, *shape: int, dtype: Any = DOUBLE) -> np.ndarray:
        return self.rng.uniform(0.5, 1.5, shape).astype(dtype)

    def field(self, *leading: int, dtype: Any = DOUBLE) -> np.ndarray:
        return self.values(*leading, self.elements, *self.shape, dtype=dtype)

    def indices(self, low: int, high: int, *shape: int) -> np.ndarray:
        return self.rng.integers(low, high, shape, np.int32)

    def matrix(self, rows: int, columns: int, sign: int = 1) -> np.ndarray:
        """One that takes on this sign when it is turned end to end."""
        values = self.values(rows, columns)
        return values + sign * values[::-1, ::-1]

    def factors(
        self, quantities: int, shapes: Sequence[str], m: int = 0, dtype: Any = DOUBLE
    ) -> ElementFactors:
        """Elements take the `shapes` in turn. With `m`, the factors of a dealiasing grid."""
        n, side, rows, layout, start = self.n, m or self.n, [], [], 0
        for shape in itertools.islice(itertools.cycle(shapes), self.elements):
            curved = shape == "curved"
            stride = -(-(side**self.dimension if curved else 1) // AFFINE_WIDTH) * AFFINE_WIDTH
            values = self.positive(quantities, stride if curved else 1, dtype=dtype)
            if shape == "rectangular" and quantities == 7:
                values[3:6] = 0
            if self.dimension == 2:  # the factors that mix z or t with the plane
                values[[4, 5] if quantities == 7 else [2, 5, 6, 7]] = 0
            rows.append(values.repeat(1 if curved else stride))
            layout.append((start, stride, curved))
            start += quantities * stride
        weights = self.positive(side)
        weights += weights[::-1]
        if m:
            matrices = with_transposes(self.matrix(m, n), self.matrix(m, n, -1), self.matrix(n, m))
        else:
            matrices = stiffness_matrices(self.matrix(n, n, -1), weights)
        cube = np.einsum("t,s,r->tsr", weights[: self.element_shape(side)[0]], weights, weights)
        return ElementFactors(
            side, matrices.astype(dtype), cube.astype(dtype), np.concatenate(rows), np.array(layout)
        )


def element_samples(
    order: int, elements: int, shapes: Sequence[str] = SHAPES, dimension: int = 3
) -> Iterator[Sample]:
    """The kernels that are compiled for each polynomial order."""
    n = order + 1
    random = _Random(elements, n, dimension)
    field, stiffness, metrics = random.field, random.factors(7, shapes), random.factors(10, shapes)
    for variant, leading in (("1 component", ()), ("3 components", (3,))):
        out = field(*leading)
        yield _call(
            "helmholtz", variant, out, field(*leading), stiffness, 0.7, 1.3, energy=np.zeros(1)
        )
        yield _call(
            "helmholtz",
            f"{variant}, residual",
            out,
            field(*leading),
            stiffness,
            -0.7,
            -1.3,
            base=out,
        )
    out = field(3)
    yield _call("gradient", "", out, field(), metrics, -1.0, base=out, base_scale=1.2)
    yield _call("divergence", "", field(), field(3), metrics, field())
    yield _call("curl", "", field(3), field(3), metrics)
    yield _call("curl", "in place", out, out, metrics, -0.3, weight=field(), base=field(3))
    yield _call("cfl", "", np.zeros(1), field(3), metrics, random.positive(3, *random.shape))
    for variant, advection, force in (
        ("dealiased", random.factors(9, shapes, 3 * n // 2), None),
        ("plain", metrics, field(3)),
    ):
        history = (field(3), field(3), field(3)), (field(3), field(3))
        numbers = (3.0, -3.0, 1.0), (3.0, -1.5, 0.3)
        yield _call(
            "explicit_terms",
            variant,
            field(3),
            *history,
            force,
            (0.1, 0.2, 0.3),
            metrics,
            advection,
            *numbers,
        )
    yield from _physics_samples(random, shapes, stiffness, metrics)
    for dtype in (SINGLE, DOUBLE):
        yield from _multigrid_samples(random, shapes, dtype)


def _physics_samples(
    random: _Random, shapes: Sequence[str], stiffness: ElementFactors, metrics: ElementFactors
) -> Iterator[Sample]:
    """Scalars, variable properties, OIFS, probes and the gradient jump penalty."""
    field, n, out = random.field, random.n, random.field(3)
    fields = {"h1_field": random.positive(*out.shape[1:]), "energy": np.zeros(1)}
    yield _call("stress", "", field(3), field(3), metrics, 0.7, 1.3, **fields)
    yield _call("stress", "residual", out, field(3), metrics, -0.7, -1.3, base=out)
    fields["h2_field"] = random.positive(*out.shape[1:])
    yield _call("helmholtz", "varying", field(), field(), stiffness, 0.7, 1.3, **fields)
    yield _call("gradient", "weighted", field(3), field(), metrics, weight=field())
    fine, numbers = random.factors(9, shapes, 3 * n // 2), ((3.0, -3.0, 1.0), (3.0, -1.5, 0.3))
    for variant, advection in (("dealiased scalar", fine), ("plain scalar", metrics)):
        fields_in = field(), (field(), field(), field()), (field(), field()), field()
        arguments = *fields_in, (0.1, 0.0, 0.0), metrics, advection, *numbers, field(3)
        yield _call("explicit_terms", variant, *arguments)
    yield _call("advect", "", field(), field(), field(3), metrics, fine)
    located = random.indices(0, random.elements, 37), random.values(37, 3, n)
    yield _call("interpolate", "", random.values(37), field(), *located)
    count = 2 * random.dimension * random.size // n
    yield _call("facet_fluxes", "", np.zeros(count), field(), metrics)
    places = np.minimum(np.arange(count, dtype=np.int32) + random.indices(-5, 50, count), count - 1)
    fluxes = random.values(count), random.values(5), places
    force, strengths = field(), random.positive(random.elements, 3)
    yield _call("jump_penalty", "", force, *fluxes, field(3), strengths, metrics, base=force)


@Pointwise
def _every_operation(u: Any, s: Any, axis: Any, rate: Any) -> Any:
    positive, functions = (
        2 + s,
        [getattr(np, name, None) or getattr(special, name) for name in C_FUNCTIONS],
    )
    total = sum(
        f(u[0]) if f.nin == 1 else f(positive, 2 + u[1]) for f in functions if f not in _ROOTS
    )
    total = (
        total + sum(f(positive) for f in _ROOTS) + np.floor(s) * np.ceil(s) - np.maximum(u[2], s)
    )
    return np.cross(axis, u) / positive**3, rate * total + np.minimum(-s, math.inf)


def _multigrid_samples(random: _Random, shapes: Sequence[str], dtype: Any) -> Iterator[Sample]:
    elements, n, k, field, name = (
        random.elements,
        random.n,
        random.n + 2,
        random.field,
        dtype.__name__,
    )
    m, z, weight = max((n + 1) // 2, 2), field(dtype=dtype), field(dtype=dtype)
    coarse, stiffness = (
        random.values(elements, *random.element_shape(m), dtype=dtype),
        random.factors(7, shapes, dtype=dtype),
    )
    options = {"base": field(), "base_weight": weight, "base_scale": 0.4}
    yield _call(
        "helmholtz", f"{name} level", field(dtype=dtype), z, stiffness, -1.0, -0.1, **options
    )
    yield _call(
        "transfer",
        f"{name} down",
        coarse,
        field(),
        with_transposes(random.matrix(m, n)).astype(dtype),
        0.4,
        weight=weight,
    )
    yield _call(
        "transfer",
        f"{name} up",
        z,
        coarse,
        with_transposes(random.matrix(n, m)).astype(dtype),
        base=z,
    )
    matrices = np.zeros((3, 4, k * k), dtype)
    for kind in matrices:
        kind[:2], kind[2:, : n * k] = (
            with_transposes(random.values(k, k)),
            with_transposes(random.values(n, k)),
        )
    # Ghosts lie in a nearby element, and those of the first facet on another rank.
    points, facets = n**random.dimension, 2 * random.dimension
    ghosts = random.indices(0, 2 * points, elements, facets, points // n)
    ghosts = (ghosts + points * np.arange(elements)[:, None, None]) % random.size
    ghosts[0, 0] = random.indices(-5, 0, points // n)
    spectra = random.positive(elements, 3 * k + 1, dtype=dtype)
    factors = SchwarzFactors(
        matrices, random.indices(0, 3, elements, 3), spectra, ghosts.astype(np.int32, order="C")
    )
    halo = random.values(5, dtype=dtype)
    yield _call(
        "schwarz",
        name,
        z,
        field(dtype=dtype),
        halo,
        factors,
        weight,
        0.2,
        0.9,
        base=z,
        base_scale=0.8,
    )


def vector_samples(order: int, elements: int) -> Iterator[Sample]:
    """The kernels that take fields as plain vectors, whatever their order."""
    random = _Random(elements, order + 1)
    field, values = random.field, random.values
    owner, diagonal = (field() > 0).astype(np.uint8), field(dtype=SINGLE)
    for name, leading in (("1 component", ()), ("3 components", (3,))):
        x, y, top, bottom = field(*leading), field(*leading), values(1), random.positive(1)
        sums = np.zeros(1 + x.size // random.size)
        yield _call("combine", name, x, 0.5, y, -2.0, x, weight=diagonal)
        yield _call("cg_direction", f"{name}, first", x, y, diagonal, owner, sums=sums)
        yield _call("cg_direction", name, x, y, diagonal, owner, top=top, bottom=bottom, sign=-1.0)
        yield _call(
            "cg_update",
            name,
            x,
            y,
            field(*leading),
            field(*leading),
            diagonal,
            owner,
            top,
            bottom,
            sums,
        )
        basis, options = (
            field(6, *leading),
            {"divisors": random.positive(5), "owner": owner, "square": np.zeros(1)},
        )
        yield _call("dots", name, np.zeros(5), basis, 5, x, owner=owner)
        yield _call("add_rows", name, x, basis, 5, values(5), -1.0, base=x, **options)
    yield _call("combine", "float32", field(dtype=SINGLE), 1.0, field())
    u = field(3)
    operands = u, field(dtype=SINGLE), (0.1, 0.2, 0.3), 0.5
    yield _call("pointwise", "", _every_operation, (u, field()), *operands)
    yield _call("add_constant", "", field(), values(1), 0.5)
    yield _call("dots", "sum", np.zeros(1), np.abs(field(1)), 1)
    yield _call("dots", "projection", np.zeros(22), field(11, dtype=SINGLE), 11, field(), field())
    yield _call("add_rows", "projection", field(), field(11, dtype=SINGLE), 11, values(11))
    yield from _indexed_samples(random)


def _indexed_samples(random: _Random) -> Iterator[Sample]:
    field, size, count = random.field, random.size, max(random.size // 32, 1)

    def starts(lengths: np.ndarray) -> np.ndarray:
        return np.append(0, np.cumsum(lengths)).astype(np.int32)

    # Distinct points, shuffled only nearby, as the copies of a node are.
    points = np.argsort(np.arange(size) + random.indices(0, 4096, size)).astype(np.int32)
    points, cuts = points[: 32 * count].reshape(count, -1), starts(random.indices(1, 4, count))
    pairs, quads, members = (
        points[:, :10].reshape(-1, 2),
        points[:, 10:14],
        points[:, 14:17].ravel(),
    )
    groups = NodeGroups(pairs.copy(), quads.copy(), cuts, members)
    terms = starts(random.indices(2, 5, count))
    border = BorderGroups(
        cuts,
        members,
        random.indices(0, count, 2 * count),
        terms,
        random.indices(0, 4 * count, terms[-1]),
    )
    for name, leading, dtype in (
        ("1 component", (), DOUBLE),
        ("3 components", (3,), DOUBLE),
        ("float32", (), SINGLE),
    ):
        u, buffer = (
            field(*leading, dtype=dtype),
            random.values(4 * count, *leading, dtype=dtype).ravel(),
        )
        yield _call("gather_scatter", name, u, groups)
        yield _call("pack", name, buffer, u, border)
        yield _call("unpack", name, u, buffer, border)
    targets, places = points[:, 0].copy(), random.indices(-5, count, count)
    yield _call("put", "zeros", field(), targets)
    yield _call("put", "values", field(), targets, random.values(count), places, random.values(5))
    yield _call("put", "float32", np.zeros(count, SINGLE), None, field(dtype=SINGLE), targets)
    rows, out = starts(random.indices(0, 40, count)), field()
    matrix = SparseMatrix(targets, rows, random.indices(0, size, rows[-1]), random.values(rows[-1]))
    yield _call("sparse_product", "some rows", out, matrix, field(), -0.5, base=out)
    yield _call(
        "sparse_product", "float32", np.zeros(count, SINGLE), matrix._replace(targets=None), field()
    )
    side = min(count + 70, 1000)
    for dtype in (SINGLE, DOUBLE):
        inverse = random.values(side, side, dtype=dtype)
        yield _call("dense_product", dtype.__name__, np.zeros(side), inverse, random.values(side))


def largest_difference(got: list[np.ndarray], expected: list[np.ndarray]) -> float:
    """Over the arrays of a sample after it has run, each relative to its largest entry."""
    scaled = (
        np.abs(a - b.astype(DOUBLE)).max(initial=0) / (np.abs(b).max(initial=0) or 1)
        for a, b in zip(got, expected, strict=True)
    )
    return float(np.max(list(scaled)))


def tolerance(sample: Sample) -> float:
    """How far two correct kernels may differ."""
    return 1e-5 if "float32" in sample.variant else 1e-12
