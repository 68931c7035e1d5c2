"""The settings of the hybrid Schwarz multigrid."""

from __future__ import annotations

from typing import ClassVar, Literal

import numpy as np

from neko_py.solvers.settings import Preconditioner, PreconditionerSettings, preconditioners
from neko_py.solvers.system import System


@preconditioners.register("hsmg")
class Hsmg(PreconditionerSettings):
    """Hybrid Schwarz multigrid, the usual choice for pressure."""

    not_built: ClassVar[dict[str, object]] = {"coarse_grid": None}

    precision: Literal["single", "double"] = "single"
    """The arithmetic of the cycle. The solution and its residual are double either way."""

    def build(self, system: System) -> Preconditioner:
        from neko_py.solvers.multigrid.cycle import CyclePlan, Multigrid  # SciPy is slow to import

        orders = [system.space.order]
        while orders[-1] > 1:
            orders.append(max(orders[-1] // 2, 1))
        # A step seldom needs more than two cycles, so each is kept cheap: it smooths on the way up alone.
        degrees = [(0, 2)] * len(orders)
        return Multigrid(system, CyclePlan(orders, degrees, np.float32 if self.precision == "single" else np.float64))
