"""Chebyshev smoothing of the fourth kind (Lottes, Numer. Linear Algebra Appl. 30, 2023)."""

from __future__ import annotations


def smoothing_steps(degree: int, radius: float) -> list[tuple[float, float]]:
    """(old, new) for each step d <- old d + new M r, x <- x + d; `radius` bounds M A's spectrum."""
    return [
        (max(2 * i - 1, 0) / (2 * i + 3), (8 * i + 4) / ((2 * i + 3) * radius))
        for i in range(degree)
    ]
