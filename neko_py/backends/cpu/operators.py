"""Element operators. `Backend` documents what each computes."""

from __future__ import annotations

from typing import Any

from neko_py.backends.cpu.contraction import along, contract, contract_add, transpose
from neko_py.backends.cpu.vectors import (
    lanes, larger, largest, prefetch, row, rows, scratch, table_of, total, zero,
)  # fmt: skip

#: Inside a kernel every array is a `vectors.Span`, which only numba can type.
Span = Any


def directions(n: int) -> tuple[str, str, str]:
    """The contractions along r, s and t of an element, each able to prefetch an element."""
    r, s, t = (along(axis, (n, n, n), n, ahead=n**3) for axis in "rst")
    return r, s, t


def helmholtz(real: Any, n: int, components: int) -> Any:
    size, along_r, along_s, along_t = n**3, *directions(n)

    def kernel(
        elements: int, out: Span, u: Span, rhs: Span, rhs_weight: Span, derivative: Span,
        weights: Span, table: Span, layout: Span, h1: float, h2: float, sums: Span,
    ) -> None:  # fmt: skip
        d, work = rows(derivative, n * n), scratch(real, 3, size)
        ur, us, ut, dt = row(work, 0), row(work, 1), row(work, 2), transpose(d)
        if sums is not None:
            for c in range(components):
                sums[c] = 0.0
        for e in range(elements):
            g = table_of(table, layout, e)
            later = table_of(table, layout, min(e + 1, elements - 1))
            for c in range(components):
                start = (c * elements + e) * size
                x, y = u + start, out + start
                contract(ur, d, x, along_r, x + size)
                contract(us, d, x, along_s, y + size)
                contract(ut, d, x, along_t, row(later, c))
                energy = zero(real)
                for p in lanes(size, real):
                    w, xr, xs, xt, value = h1 * weights[p], ur[p], us[p], ut[p], x[p]
                    g_rs, g_rt, g_st = g[3, p], g[4, p], g[5, p]
                    ur[p] = fr = w * (g[0, p] * xr + g_rs * xs + g_rt * xt)
                    us[p] = fs = w * (g_rs * xr + g[1, p] * xs + g_st * xt)
                    ut[p] = ft = w * (g_rt * xr + g_st * xs + g[2, p] * xt)
                    result = h2 * weights[p] * g[6, p] * value
                    if sums is not None:
                        energy += fr * xr + fs * xs + ft * xt + result * value
                    if rhs is not None:
                        given = rhs[p + start]
                        if rhs_weight is not None:
                            given *= rhs_weight[p + e * size]
                        result += given
                    y[p] = result
                if sums is not None:
                    sums[c] += total(energy)
                contract_add(y, dt, ur, along_r, row(later, 3 + c))
                contract_add(y, dt, us, along_s, row(later, 6))
                if rhs is not None:
                    contract_add(y, dt, ut, along_t, rhs + (start + size))
                else:
                    contract_add(y, dt, ut, along_t, None)

    return kernel
