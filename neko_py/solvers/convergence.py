"""When an iteration may stop."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

log = logging.getLogger(__name__)


@dataclass
class SolveResult:
    """Residuals are sqrt(sum of r^2 over the nodes / volume), as in Neko."""

    iterations: int = 0
    initial_residual: float = 0.0
    final_residual: float = 0.0
    converged: bool = True


class Convergence:
    """Follows one solve, which takes at least one iteration unless its residual is zero.

    The residual must get below `tolerance`, and fall by the factor `reduction` as well unless
    that would take it below `floor`.
    """

    def __init__(
        self, max_iterations: int, tolerance: float = math.inf, volume: float = 1.0,
        reduction: float = math.inf, floor: float = 0.0, monitor: str = "",
    ) -> None:  # fmt: skip
        self.result = SolveResult()
        self._tolerance = self._target = tolerance
        self._max_iterations, self._volume = max_iterations, volume
        self._reduction, self._floor, self._monitor = reduction, floor, monitor

    @property
    def iterations_left(self) -> int:
        return self._max_iterations - self.result.iterations

    def begin(self, square: float) -> bool:
        """Take the first r . r, and tell whether there is anything to do."""
        first = self.result.initial_residual = self._record(square)
        self._target = min(self._tolerance, max(self._reduction * first, self._floor))
        return 0 < first < math.inf

    def is_done(self, square: float, iterations: int = 1) -> bool:
        """Take r . r after some more iterations."""
        self.result.iterations += iterations
        return not self._target <= self._record(square) < math.inf or self.iterations_left <= 0

    def _record(self, square: float) -> float:
        result = self.result
        result.final_residual = math.sqrt(abs(square) / self._volume)
        result.converged = result.final_residual < self._tolerance
        if self._monitor:
            log.info(
                f"  {self._monitor} iteration {result.iterations}: "
                f"residual {result.final_residual:.6e}"
            )
        return result.final_residual
