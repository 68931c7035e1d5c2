"""The kernel interface, and the devices that implement it."""

from __future__ import annotations

from neko_py.backends.backend import Backend
from neko_py.errors import InputError, on_all_ranks
from neko_py.parallel import Communicator

__all__ = ["Backend", "select_backend"]


def select_backend(name: str, comm: Communicator) -> Backend:
    """The back end called `name`: "auto", "cpu" or "cuda"."""
    if name not in ("auto", "cpu"):
        raise on_all_ranks(InputError(f'there is no back end "{name}"; use "cpu".'))
    from neko_py.backends.cpu.backend import CpuBackend

    return CpuBackend(comm)
