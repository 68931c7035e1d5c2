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

    `reduction` asks for the residual to fall by that factor as well, however small it starts.
    """

    def __init__(
        self, tolerance: float, max_iterations: int, volume: float, reduction: float = 1.0,
        monitor: str = "",
    ) -> None:  # fmt: skip
        self.result = SolveResult()
        self._tolerance = self._target = tolerance
        self._max_iterations, self._volume = max_iterations, volume
        self._reduction, self._monitor = reduction, monitor

    def begin(self, square: float) -> bool:
        """Take the first r . r, and tell whether there is anything to do."""
        result = self.result
        result.initial_residual = self._record(square)
        if self._reduction < 1:
            wanted = max(self._reduction * result.initial_residual, 1e-4 * self._tolerance)
            self._target = min(self._tolerance, wanted)
        return 0 < result.initial_residual < math.inf

    def is_done(self, square: float) -> bool:
        """Take r . r after one more iteration."""
        self.result.iterations += 1
        residual = self._record(square)
        return not self._target <= residual < math.inf or self.result.iterations >= self._max_iterations

    def _record(self, square: float) -> float:
        result = self.result
        result.final_residual = math.sqrt(abs(square) / self._volume)
        result.converged = result.final_residual < self._tolerance
        if self._monitor:
            log.info(f"  {self._monitor} iteration {result.iterations}: residual {result.final_residual:.6e}")
        return result.final_residual
