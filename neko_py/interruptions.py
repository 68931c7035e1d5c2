"""Signals that ask a run to write a checkpoint and stop."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

#: What batch systems send before the end of a job.
FROM_A_SCHEDULER = (signal.SIGTERM, signal.SIGUSR1)
ALL = (*FROM_A_SCHEDULER, signal.SIGINT)
#: A launcher may pass one Ctrl-C on twice. A second one after this many seconds stops at once.
ECHO_SECONDS = 1.0

#: Signals belong to the process, so all its simulations share this.
_received: dict[int, float] = {}


def _note(number: int, _: object) -> None:
    first = _received.setdefault(number, time.monotonic())
    if number == signal.SIGINT and time.monotonic() - first > ECHO_SECONDS:
        raise KeyboardInterrupt


def pending() -> int:
    """The number of a signal that has come, or 0."""
    return max(_received, default=0)


@contextmanager
def deferred(signals: tuple[signal.Signals, ...]) -> Iterator[None]:
    """Within the block these signals are only noted, unless the program has its own use for one."""
    usual = signal.SIG_DFL, signal.default_int_handler
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [number for number in signals if in_main_thread and signal.getsignal(number) in usual]
    earlier = {number: signal.signal(number, _note) for number in taken}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
            _received.pop(number, None)
