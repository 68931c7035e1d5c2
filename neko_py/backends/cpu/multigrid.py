"""The element kernels of a multigrid cycle. `Kernels` says what each computes."""

from __future__ import annotations

from typing import Any

from neko_py.backends.cpu.contraction import along, contract
from neko_py.backends.cpu.vectors import REALS, Values, lanes, row, rows, scratch


def transfer(bits: int, n: int, depth: int, m: int) -> Any:
    real, is_3d = REALS[bits], depth > 1
    out_depth = m if is_3d else 1
    size, out_size = depth * n * n, out_depth * m * m
    largest_size = max(size, out_size)
    # The contraction along t has the longest rows, so it is given the finer grid.
    if m > n or not is_3d:
        first, second = along("r", (depth, n, n), m, ahead=(size,)), along("s", (depth, n, m), m)
        last = along("t", (depth, m, m), m, ahead=(out_size,))
    else:
        first, second = along("t", (n, n, n), m, ahead=(size,)), along("s", (m, n, n), m)
        last = along("r", (m, m, n), m, ahead=(out_size,))

    def kernel(
        elements: int, out: Values, u: Values, weight: Values, base: Values, matrices: Values,
        scale: float,
    ) -> None:  # fmt: skip
        matrix, work = rows(matrices, m * n), scratch(real, 2, largest_size)
        x, y = row(work, 0), row(work, 1)
        for e in range(elements):
            for p in lanes(size, real):
                value = scale * u[p + e * size]
                if weight is not None:
                    value *= weight[p + e * size]
                x[p] = value
            contract(y, matrix, x, first, u + (e + 1) * size)
            contract(x, matrix, y, second)
            if is_3d:
                contract(y, matrix, x, last, out + (e + 1) * out_size)
            for p in lanes(out_size, real):
                value = y[p] if is_3d else x[p]
                if base is not None:
                    value += base[p + e * out_size]
                out[p + e * out_size] = value

    return kernel


def schwarz(bits: int, n: int, depth: int) -> Any:
    real, k, is_3d = REALS[bits], n + 2, depth > 1
    box_depth, facets = (k, 6) if is_3d else (1, 4)
    size, square, face, plane, box = depth * n * n, n * n, depth * n, k * k, box_depth * k * k
    forth_r, forth_s, forth_t = (along(axis, (box_depth, k, k), k, ahead=(size,)) for axis in "rst")
    back_t = along("t", (k, k, k), n, ahead=(facets * face,))
    back_s, back_r = along("s", (depth, k, k), n), along("r", (depth, n, k), n)
    # For each facet: the ghost beyond its first point, and the steps along its two directions.
    inside = is_3d * plane + k + 1
    corners = tuple(inside + side * step for step in (1, k, plane) for side in (-1, n))
    steps_a, steps_b = (k, k, 1, 1, 1, 1), (plane, plane, plane, plane, k, k)

    def kernel(
        count: int, chosen: Values, out: Values, r: Values, halo: Values, weight: Values,
        base: Values, matrices: Values, kinds: Values, spectra: Values, ghosts: Values,
        shift: float, scale: float, base_scale: float,
    ) -> None:  # fmt: skip
        work, plane_values = scratch(real, 3, box), scratch(real, 1, plane)
        extended, x, y = row(work, 0), row(work, 1), row(work, 2)
        for item in range(count):
            e = item if chosen is None else chosen[item]
            start = e * size
            for t in range(depth):
                for s in range(n):
                    for p in lanes(n, real):
                        extended[p + (inside + t * plane + s * k)] = r[
                            p + (start + t * square + s * n)
                        ]
            for facet in range(facets):
                places, beyond = ghosts + (facets * e + facet) * face, extended + corners[facet]
                step_a, step_b = steps_a[facet], steps_b[facet]
                for b in range(depth):
                    for a in range(n):
                        place = places[b * n + a]
                        if halo is not None:
                            beyond[b * step_b + a * step_a] = (
                                r[place] if place >= 0 else halo[~place]
                            )
                        else:
                            beyond[b * step_b + a * step_a] = r[place]

            basis_r = rows(matrices + kinds[3 * e] * (4 * plane), plane)
            basis_s = rows(matrices + kinds[3 * e + 1] * (4 * plane), plane)
            basis_t = rows(matrices + kinds[3 * e + 2] * (4 * plane), plane)
            contract(x, basis_r, extended, forth_r, r + (start + size))
            contract(y, basis_s, x, forth_s, weight + start)
            spectrum = rows(spectra + e * (3 * k + 1), k)
            for s in range(k):
                for p in lanes(k, real):
                    plane_values[p + s * k] = spectrum[0, p] + (
                        spectrum[1, s] + shift * spectrum[3, 0]
                    )
            if is_3d:
                contract(x, basis_t, y, forth_t, out + start)
                for t in range(k):
                    for p in lanes(plane, real):
                        y[p + t * plane] = x[p + t * plane] / (plane_values[p] + spectrum[2, t])
                contract(x, row(basis_t, 2), y, back_t, ghosts + facets * (e + 1) * face)
            else:
                for p in lanes(plane, real):
                    x[p] = y[p] / plane_values[p]
            contract(y, row(basis_s, 2), x, back_s)
            contract(x, row(basis_r, 2), y, back_r)
            for p in lanes(size, real):
                value = scale * x[p]
                if base is not None:
                    value += base_scale * base[p + start]
                out[p + start] = weight[p + start] * value

    return kernel
