"""Differential operators on elements. `Kernels` says what each computes.

Factors of `stiffness`: J grad r_a . grad r_b for ab = rr, ss, tt, rs, rt, st; then J.
Factors of `metrics`: J dr_a/dx_i at 3 a + i; then J.
"""

from __future__ import annotations

from typing import Any

from neko_py.backends.cpu.contraction import along, contract, contract_add, transpose
from neko_py.backends.cpu.vectors import (
    REALS, Values, lanes, larger, largest, prefetch, row, rows, scratch, table_of, total, zero,
)  # fmt: skip


def directions(n: int) -> tuple[str, str, str]:
    """The contractions along r, s and t of an element, each able to prefetch an element."""
    r, s, t = (along(axis, (n, n, n), n, ahead=n**3) for axis in "rst")
    return r, s, t


def helmholtz(bits: int, n: int, components: int) -> Any:
    real, size, along_r, along_s, along_t = REALS[bits], n**3, *directions(n)

    def kernel(
        elements: int, out: Values, u: Values, base: Values, base_weight: Values,
        derivative: Values, weights: Values, table: Values, layout: Values,
        h1: float, h2: float, base_scale: float, energy: Values,
    ) -> None:  # fmt: skip
        d, work = rows(derivative, n * n), scratch(real, 4, size)
        x, ur, us, ut, dt = row(work, 0), row(work, 1), row(work, 2), row(work, 3), transpose(d)
        energy_sum = zero(real)
        for e in range(elements):
            g = table_of(table, layout, e)
            later = table_of(table, layout, min(e + 1, elements - 1))
            for c in range(components):
                start = (c * elements + e) * size
                y = out + start
                for p in lanes(size, real):
                    x[p] = u[p + start]
                contract(ur, d, x, along_r, u + (start + size))
                contract(us, d, x, along_s, y + size)
                if base is not None:
                    contract(ut, d, x, along_t, base + (start + size))
                else:
                    contract(ut, d, x, along_t, None)
                for p in lanes(size, real):
                    w, xr, xs, xt, value = h1 * weights[p], ur[p], us[p], ut[p], x[p]
                    g_rs, g_rt, g_st = g[3, p], g[4, p], g[5, p]
                    ur[p] = fr = w * (g[0, p] * xr + g_rs * xs + g_rt * xt)
                    us[p] = fs = w * (g_rs * xr + g[1, p] * xs + g_st * xt)
                    ut[p] = ft = w * (g_rt * xr + g_st * xs + g[2, p] * xt)
                    result = h2 * weights[p] * g[6, p] * value
                    if energy is not None:
                        energy_sum += fr * xr + fs * xs + ft * xt + result * value
                    if base is not None:
                        given = base_scale * base[p + start]
                        if base_weight is not None:
                            given *= base_weight[p + e * size]
                        result += given
                    y[p] = result
                    prefetch(later, (6 - c, p))
                    if components == 1:
                        prefetch(later, (1, p))
                        prefetch(later, (4, p))
                        prefetch(later, (5, p))
                contract_add(y, dt, ur, along_r, row(later, c))
                contract_add(y, dt, us, along_s, row(later, 3))
                if components == 1:
                    contract_add(y, dt, ut, along_t, row(later, 2))
                else:
                    contract_add(y, dt, ut, along_t, None)
        if energy is not None:
            energy[0] = total(energy_sum)

    return kernel


def gradient(n: int) -> Any:
    real, size, along_r, along_s, along_t = REALS[64], n**3, *directions(n)

    def kernel(
        elements: int, out: Values, u: Values, base: Values, derivative: Values, weights: Values,
        table: Values, layout: Values, scale: float, base_scale: float,
    ) -> None:  # fmt: skip
        d, du, result = rows(derivative, n * n), scratch(real, 3, size), rows(out, elements * size)
        for e in range(elements):
            g, start = table_of(table, layout, e), e * size
            contract(row(du, 0), d, u + start, along_r, row(result, 0) + start)
            contract(row(du, 1), d, u + start, along_s, row(result, 1) + start)
            contract(row(du, 2), d, u + start, along_t, row(result, 2) + start)
            for p in lanes(size, real):
                prefetch(u, p + start + size)
                w = scale * weights[p]
                for i in range(3):
                    value = w * (g[i, p] * du[0, p] + g[3 + i, p] * du[1, p] + g[6 + i, p] * du[2, p])
                    if base is not None:
                        value += base_scale * base[p + (i * elements * size + start)]
                    result[i, p + start] = value

    return kernel


def divergence(n: int) -> Any:
    real, size, along_r, along_s, along_t = REALS[64], n**3, *directions(n)

    def kernel(
        elements: int, out: Values, vector: Values, weight: Values, derivative: Values,
        weights: Values, table: Values, layout: Values,
    ) -> None:  # fmt: skip
        dt, flux = transpose(rows(derivative, n * n)), scratch(real, 3, size)
        for e in range(elements):
            g, y = table_of(table, layout, e), out + e * size
            u = rows(vector + e * size, elements * size)
            for p in lanes(size, real):
                prefetch(y, p)
                w = weights[p]
                if weight is not None:
                    w *= weight[p + e * size]
                    prefetch(weight, p + (e + 1) * size)
                ux, uy, uz = w * u[0, p], w * u[1, p], w * u[2, p]
                for a in range(3):
                    flux[a, p] = g[3 * a, p] * ux + g[3 * a + 1, p] * uy + g[3 * a + 2, p] * uz
            contract(y, dt, row(flux, 0), along_r, row(u, 0) + size)
            contract_add(y, dt, row(flux, 1), along_s, row(u, 1) + size)
            contract_add(y, dt, row(flux, 2), along_t, row(u, 2) + size)

    return kernel


def curl(n: int) -> Any:
    real, size, along_r, along_s, along_t = REALS[64], n**3, *directions(n)

    def kernel(
        elements: int, out: Values, vector: Values, weight: Values, base: Values,
        derivative: Values, weights: Values, table: Values, layout: Values, scale: float,
    ) -> None:  # fmt: skip
        d, x, stride = rows(derivative, n * n), scratch(real, 1, size), elements * size
        du, rotation = scratch(real, 3, size), scratch(real, 3, size)
        for e in range(elements):
            g, start = table_of(table, layout, e), e * size
            later = table_of(table, layout, min(e + 1, elements - 1))
            for c in range(3):
                here = c * stride + start
                for p in lanes(size, real):
                    if weight is not None:
                        x[p] = weight[p + start] * vector[p + here]
                    else:
                        x[p] = vector[p + here]
                contract(row(du, 0), d, x, along_r, vector + (here + size))
                contract(row(du, 1), d, x, along_s, out + here)
                if base is not None:
                    contract(row(du, 2), d, x, along_t, base + here)
                else:
                    contract(row(du, 2), d, x, along_t, None)
                # For cyclic (c, j, k), u_c adds du_c/dx_k to curl_j and takes du_c/dx_j from curl_k.
                j, k = (c + 1) % 3, (c + 2) % 3
                for p in lanes(size, real):
                    ur, us, ut = du[0, p], du[1, p], du[2, p]
                    rotation[j, p] += g[k, p] * ur + g[3 + k, p] * us + g[6 + k, p] * ut
                    rotation[k, p] -= g[j, p] * ur + g[3 + j, p] * us + g[6 + j, p] * ut
                    for a in range(3):
                        prefetch(later, (3 * c + a, p))
            for p in lanes(size, real):
                if weight is not None:
                    prefetch(weight, p + start + size)
                for c in range(3):
                    value = scale * weights[p] * rotation[c, p]
                    rotation[c, p] = 0.0
                    if base is not None:
                        value += base[p + (c * stride + start)]
                    out[p + (c * stride + start)] = value

    return kernel


def cfl(n: int) -> Any:
    real, size = REALS[64], n**3

    def kernel(
        elements: int, vector: Values, inverse_gaps: Values, table: Values, layout: Values,
        result: Values,
    ) -> None:  # fmt: skip
        gaps, highest = rows(inverse_gaps, size), zero(real)
        rate = scratch(real, 1, size)
        for e in range(elements):
            g, u = table_of(table, layout, e), rows(vector + e * size, elements * size)
            for p in lanes(size, real):
                ux, uy, uz, crossings = u[0, p], u[1, p], u[2, p], zero(real)
                for a in range(3):
                    speed = g[3 * a, p] * ux + g[3 * a + 1, p] * uy + g[3 * a + 2, p] * uz
                    crossings += abs(speed) * gaps[a, p]
                rate[p] = larger(rate[p], crossings / g[9, p])
        # Going through memory drops the lanes beyond the element, which hold 0 / 0.
        for p in lanes(size, real):
            highest = larger(highest, rate[p])
        result[0] = largest(highest)

    return kernel
