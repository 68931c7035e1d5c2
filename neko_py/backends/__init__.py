"""The kernel interface, and the devices that implement it."""

from __future__ import annotations

import logging

from neko_py.backends.backend import Backend
from neko_py.backends.gpu import devices
from neko_py.errors import InputError, on_all_ranks
from neko_py.parallel import Communicator

__all__ = ["Backend", "select_backend"]

log = logging.getLogger(__name__)


def select_backend(name: str, comm: Communicator) -> Backend:
    """The back end called `name`: "auto", "cpu" or "cuda". Collective.

    "auto" is "cuda" if every rank can use a GPU, and its description tells why.
    """
    if name not in ("auto", "cpu", "cuda"):
        message = f'there is no back end "{name}"; use "auto", "cpu" or "cuda".'
        raise on_all_ranks(InputError(message))
    if name != "auto":
        return _cuda(comm) if name == "cuda" else _cpu(comm)
    lacking = comm.sum(int(not devices.is_worth_trying()))
    if lacking:
        reason = devices.NO_DRIVER + f" on {lacking} of the ranks" * (lacking < comm.size)
        backend = _cpu(comm)
    else:
        try:
            backend, reason = (
                _cuda(comm),
                "every rank has a GPU" if comm.size > 1 else "there is a GPU",
            )
        except devices.NoDevice as error:
            backend, reason = _cpu(comm), error.cause
            if comm.rank == 0 and devices.driver_version() is not None:
                log.warning(f"Running on the CPU, since {error.cause}. {error.remedy}")
    backend.description += f", chosen because {reason}"
    return backend


def _cpu(comm: Communicator) -> Backend:
    from neko_py.backends.cpu.backend import CpuBackend

    return CpuBackend(comm)


def _cuda(comm: Communicator) -> Backend:
    from neko_py.backends.gpu.backend import GpuBackend

    return GpuBackend(comm)
