"""Whether MPI can be handed device memory. A wrong yes crashes, so doubt means no."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable, Mapping

from neko_py.errors import InputError
from neko_py.parallel import Communicator

OVERRIDE = "NEKO_PY_GPU_AWARE_MPI"
#: These take device memory only when a variable tells them to, whatever their own answer is.
SWITCHES = {
    "CRAY MPICH": ("MPICH_GPU_SUPPORT_ENABLED",),
    "MVAPICH": ("MV2_USE_CUDA", "MVP_USE_CUDA", "MVP_ENABLE_GPU"),
}


def gpu_aware_mpi(comm: Communicator) -> tuple[bool, str]:
    """The answer that all ranks share, and its reason. Collective."""
    if comm.mpi is None:
        return False, "one rank"
    from mpi4py import MPI

    with comm.agree():
        verdict = judge(MPI.Get_library_version(), os.environ, lambda: _ask_library(MPI.__file__))
    return min(comm.allgather(verdict))  # any no comes first


def judge(
    library: str, environment: Mapping[str, str], ask: Callable[[], bool]
) -> tuple[bool, str]:
    """Decide from MPI's description of itself, the environment and MPI's own answer."""
    override = environment.get(OVERRIDE, "")
    if override not in ("", "0", "1"):
        raise InputError(f"{OVERRIDE} is {override!r}; set it to 0 or 1, or leave it unset.")
    if override:
        return override == "1", f"{OVERRIDE}={override}"
    for vendor, switches in SWITCHES.items():
        if vendor in library.upper():
            for switch in switches:
                if environment.get(switch) == "1":
                    return True, f"{switch}=1"
            return False, f"{' or '.join(switches)} is not 1"
    if ask():
        return True, "MPI reports CUDA support"
    return False, "MPI reports no CUDA support"


def _ask_library(extension: str) -> bool:
    """Open MPI and MPICH have this call. The search covers what mpi4py's module is linked to."""
    try:
        return bool(ctypes.CDLL(extension).MPIX_Query_cuda_support() == 1)
    except (OSError, AttributeError):
        return False
