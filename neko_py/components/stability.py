"""Telling a run that blows up from one that merely has a high CFL number."""

from __future__ import annotations

import math
from typing import NamedTuple

#: Explicit advection is stable to a CFL number near 1; viscosity can hold a little more.
DOUBTFUL_CFL = 2.0
ABSURD_CFL = 10.0
HOPELESS_CFL = 1e4
#: A blow-up multiplies the speed by more than this in a step. A flow that a steady force
#: starts from rest does so only once.
RUNAWAY_GROWTH = 1.6
RUNAWAY_STEPS = 3
DOUBTFUL_GROWTH = 1.1
#: A variable step hides a blow-up from the CFL number, by shrinking to this part of its peak.
NOTABLE_SHRINKAGE = 0.2
DOUBTFUL_SHRINKAGE = 1e-3
HOPELESS_SHRINKAGE = 1e-6
#: A change in what drives the flow quickens two rungs of the ladder below, but not a third.
RUNAWAY_PACE = 1.5
RUNAWAY_RUNGS = 3
#: A tripling of the speed is news for this many steps.
RECENT_STEPS = 100


class Rung(NamedTuple):
    t: float
    speed: float
    #: d log(speed) / dt on the way from the rung before.
    pace: float


class SpeedLadder:
    """The moments at which the speed has tripled.

    A start, a ramp or an instability grows exponentially at most, so its pace holds or falls.
    A blow-up feeds on its own speed, du/dt ~ u^2, so its pace triples from rung to rung.
    """

    def __init__(self) -> None:
        self._rungs: list[Rung] = []
        self._steps_on_rung = 0

    def follow(self, t: float, speed: float) -> None:
        self._steps_on_rung += 1
        top = self._rungs[-1] if self._rungs else None
        if top is None or not top.speed or speed < top.speed / 3:
            self._rungs = [Rung(t, speed, math.inf)]
        elif speed >= 3 * top.speed and t > top.t:
            self._rungs.append(Rung(t, speed, math.log(speed / top.speed) / (t - top.t)))
            self._steps_on_rung = 0

    def quickening(self, factor: float) -> list[Rung]:
        """The latest rungs, back to one whose pace was not `factor` times that before it."""
        rungs, first = self._rungs, len(self._rungs) - 1
        while first > 0 and rungs[first].pace > factor * rungs[first - 1].pace:
            first -= 1
        return rungs[first:] if self._steps_on_rung < RECENT_STEPS else []


class StabilityWatch:
    """Follows the CFL number from step to step."""

    def __init__(self, advects: bool = True, allowance: float = 1.0) -> None:
        """`allowance` is how many times the usual CFL number the scheme can take."""
        self._advects, self._allowance = advects, allowance
        self._runaway_steps = 0
        self._largest_dt = 0.0
        self._ladder = SpeedLadder()
        #: Whether the latest step looked like the start of a blow-up.
        self.in_doubt = False

    @property
    def onset(self) -> float:
        """The time from which a blow-up is known to have spoilt the flow."""
        rungs = self._ladder.quickening(1.0)
        return rungs[0].t if self.in_doubt and len(rungs) > 1 else math.inf

    def symptom(self, rate_before: float, rate_after: float, t: float, dt: float) -> str | None:
        """Judge a step by the CFL numbers for dt = 1 at its two ends; None means healthy."""
        if not math.isfinite(rate_after):
            return "the velocity is no longer finite"
        cfl = rate_after * dt
        growth = rate_after / rate_before if rate_before else 0.0
        self._largest_dt = max(self._largest_dt, dt)
        shrinkage = dt / self._largest_dt
        self._ladder.follow(t, rate_after)
        hidden = self._advects and shrinkage < NOTABLE_SHRINKAGE
        rungs = self._ladder.quickening(RUNAWAY_PACE) if hidden else []
        too_fast = self._advects and cfl > DOUBTFUL_CFL * self._allowance
        suspect = too_fast or shrinkage < DOUBTFUL_SHRINKAGE
        self.in_doubt = len(rungs) > 1 or (suspect and growth > DOUBTFUL_GROWTH)

        if t + dt == t or (shrinkage < HOPELESS_SHRINKAGE and growth > 1):
            return f"the time step has shrunk to {dt:.3g}, so that time stands still"
        runaway = self._advects and cfl > ABSURD_CFL * self._allowance and growth > RUNAWAY_GROWTH
        self._runaway_steps = self._runaway_steps + 1 if runaway else 0
        if self._runaway_steps >= RUNAWAY_STEPS or (runaway and cfl > HOPELESS_CFL):
            return f"the CFL number has run away to {cfl:.3g}"
        if len(rungs) > RUNAWAY_RUNGS:
            return f"the flow speeds up ever faster, and the time step has shrunk to {dt:.3g}"
        return None
