"""The two halves of the gradient jump penalty. `Kernels` says what each computes."""

from __future__ import annotations

from typing import Any

from neko_py.backends.cpu.contraction import contract, contract_add, directions, fold
from neko_py.backends.cpu.vectors import REALS, Values, lanes, row, rows, scratch, table_of


def _facet_steps(n: int) -> tuple[tuple[int, ...], ...]:
    """For each facet: its first point in the element, and the steps along its two directions."""
    firsts = tuple(side * step for step in (1, n, n * n) for side in (0, n - 1))
    return firsts, (n, n, 1, 1, 1, 1), (n * n, n * n, n * n, n * n, n, n)


def facet_fluxes(n: int, depth: int) -> Any:
    real, size, square, face = REALS[64], depth * n * n, n * n, depth * n
    facets, along_r, along_s, along_t = 6 if depth > 1 else 4, *directions(n, depth)
    firsts, steps_a, steps_b = _facet_steps(n)

    def kernel(
        elements: int, out: Values, u: Values, derivative: Values, table: Values, layout: Values
    ) -> None:
        d, du = fold(scratch(real, 2, square), derivative, 0, 1, n, n), scratch(real, 3, size)
        for e in range(elements):
            g, x = table_of(table, layout, e), u + e * size
            contract(row(du, 0), d, x, along_r, x + size)
            contract(row(du, 1), d, x, along_s)
            contract(row(du, 2), d, x, along_t)
            for p in lanes(size, real):
                inverse = 1.0 / g[9, p]
                ur, us, ut = du[0, p] * inverse, du[1, p] * inverse, du[2, p] * inverse
                ux = g[0, p] * ur + g[3, p] * us + g[6, p] * ut
                uy = g[1, p] * ur + g[4, p] * us + g[7, p] * ut
                uz = g[2, p] * ur + g[5, p] * us + g[8, p] * ut
                for a in range(3):
                    du[a, p] = g[3 * a, p] * ux + g[3 * a + 1, p] * uy + g[3 * a + 2, p] * uz
            for facet in range(facets):
                flux, sign = row(du, facet // 2) + firsts[facet], 2.0 * (facet % 2) - 1.0
                target, step_a, step_b = (
                    out + (facets * e + facet) * face,
                    steps_a[facet],
                    steps_b[facet],
                )
                for b in range(depth):
                    for a in range(n):
                        target[b * n + a] = sign * flux[b * step_b + a * step_a]

    return kernel


def jump_penalty(n: int, depth: int) -> Any:
    real, size, square, face = REALS[64], depth * n * n, n * n, depth * n
    facets, along_r, along_s, along_t = 6 if depth > 1 else 4, *directions(n, depth)
    firsts, steps_a, steps_b = _facet_steps(n)

    def kernel(
        elements: int, out: Values, base: Values, fluxes: Values, halo: Values, places: Values,
        velocity: Values, strengths: Values, derivative: Values, weights: Values, table: Values,
        layout: Values,
    ) -> None:  # fmt: skip
        dt, y = fold(scratch(real, 2, square), derivative, 1, 0, n, n), scratch(real, 1, size)
        jumps, penalty = scratch(real, 3, size), scratch(real, 3, size)
        for e in range(elements):
            g, u = table_of(table, layout, e), rows(velocity + e * size, elements * size)
            for facet in range(facets):
                jump, first = row(jumps, facet // 2) + firsts[facet], (facets * e + facet) * face
                factor = (2.0 * (facet % 2) - 1.0) * strengths[3 * e + facet // 2]
                step_a, step_b = steps_a[facet], steps_b[facet]
                for b in range(depth):
                    for a in range(n):
                        own, place = fluxes[first + b * n + a], places[first + b * n + a]
                        if halo is not None:
                            facing = fluxes[place] if place >= 0 else halo[~place]
                        else:
                            facing = fluxes[place]
                        jump[b * step_b + a * step_a] = factor * (own + facing)
            for p in lanes(size, real):
                w, ux, uy, uz = weights[p] / g[9, p], u[0, p], u[1, p], u[2, p]
                for a in range(3):
                    speed = g[3 * a, p] * ux + g[3 * a + 1, p] * uy + g[3 * a + 2, p] * uz
                    penalty[a, p] = w * abs(speed) * jumps[a, p]
            contract(y, dt, row(penalty, 0), along_r, row(u, 0) + size)
            contract_add(y, dt, row(penalty, 1), along_s, row(u, 1) + size)
            contract_add(y, dt, row(penalty, 2), along_t, row(u, 2) + size)
            for p in lanes(size, real):
                value = y[p] / (weights[p] * g[9, p])
                out[p + e * size] = -1.0 * value if base is None else base[p + e * size] - value

    return kernel
