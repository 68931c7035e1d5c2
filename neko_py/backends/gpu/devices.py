"""Finding CuPy, a driver and a GPU for each rank, or saying what is missing."""

from __future__ import annotations

import ctypes
import logging
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from neko_py.errors import InputError
from neko_py.parallel import Communicator

log = logging.getLogger(__name__)

OLDEST_CUPY = 14
NO_DRIVER = "there is no NVIDIA driver"
#: Slurm's comes last: under another launcher it describes the launcher's own process.
LOCAL_RANK_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MV2_COMM_WORLD_LOCAL_RANK",
    "MPI_LOCALRANKID",
    "PALS_LOCAL_RANKID",
    "SLURM_LOCALID",
)


class NoDevice(InputError):
    """The CUDA back end cannot run here."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return f"the CUDA back end cannot run: {self.cause}. {self.remedy}"


class Device(NamedTuple):
    #: Among the devices that this rank sees.
    number: int
    bus: str
    name: str
    architecture: str
    #: In bytes.
    memory: int


def driver_version() -> int | None:
    """The newest CUDA that the driver runs, as in 12040 for 12.4. Needs no CuPy and no GPU."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
    version = ctypes.c_int()
    # A toolkit's stub of the library loads too, but fails every call.
    return version.value if driver.cuDriverGetVersion(ctypes.byref(version)) == 0 else None


def is_worth_trying() -> bool:
    """Whether to ask CuPy for a GPU: importing it is slow, and of no use without a driver."""
    return sys.modules.get("cupy") is not None or driver_version() is not None


def install_remedy() -> str:
    remedy = "Install the `cuda12` extra: `pip install '.[cuda12]'` in neko_py's folder."
    return remedy + " The `cuda13` extra suits this driver too." * (
        (driver_version() or 0) >= 13000
    )


def import_cupy() -> Any:
    if "cupy" not in sys.modules:
        _avoid_unwritable_cache()
    try:
        import cupy
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "CuPy is not installed" if missing else f"CuPy does not load ({brief(error)})"
        raise NoDevice(cause, install_remedy()) from None
    if int(cupy.__version__.split(".")[0]) < OLDEST_CUPY:
        raise NoDevice(f"CuPy {cupy.__version__} is older than {OLDEST_CUPY}.0", install_remedy())
    return cupy


def cache_folder() -> str:
    return os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache"))


def keeps_kernels() -> bool:
    return os.environ.get("CUPY_CACHE_IN_MEMORY") != "1"


def _avoid_unwritable_cache() -> None:
    """CuPy fails on import if it cannot make its cache, and later if it cannot write there.

    Ranks that share a cache need no care: CuPy renames whole, checksummed files into place.
    """
    try:
        os.makedirs(cache_folder(), exist_ok=True)
        with tempfile.TemporaryFile(dir=cache_folder(), buffering=0) as probe:
            probe.write(b"0")
    except OSError:
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
        if not os.path.isdir(cache_folder()):
            os.environ["CUPY_CACHE_DIR"] = os.sep  # it must exist, but is not used


def claim_device(comm: Communicator, platform: str = "cuda") -> Device:
    """Make one GPU current on each rank, and try it. Collective."""
    with comm.agree():
        cupy = import_cupy()
        visible = _visible_devices(cupy, comm)
    neighbours, place = _on_this_node(comm, visible)
    numbers = deal(neighbours)
    number = _number_in_larger_job(comm, len(visible))
    with comm.agree():
        device = _start(cupy, numbers[place] if number is None else number, visible, comm)
    crowd = comm.max(max(Counter(_on_this_node(comm, device.bus)[0]).values()))
    if crowd > 1 and comm.rank == 0:
        log.warning(f"{crowd} ranks share one GPU, which is slow. Start one rank for each GPU.")
    return device


def deal(visible: Sequence[Sequence[str]]) -> list[int]:
    """Given the devices that each rank of a node sees, the number of the one that it takes."""
    users: Counter[str] = Counter()
    numbers = []
    for buses in visible:
        bus = min(buses, key=users.__getitem__)
        users[bus] += 1
        numbers.append(buses.index(bus))
    return numbers


def _number_in_larger_job(comm: Communicator, count: int) -> int | None:
    """Simulations side by side in one job cannot ask each other, so they follow the launcher."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.Get_size() == comm.size:
        return None
    values = (os.environ.get(name, "") for name in LOCAL_RANK_VARIABLES)
    return next((int(value) % count for value in values if value.isdigit()), None)


def _on_this_node(comm: Communicator, item: Any) -> tuple[list[Any], int]:
    """The items of this node's ranks, and this rank's place among them."""
    if comm.mpi is None:
        return [item], 0
    from mpi4py import MPI

    node = comm.mpi.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)
    items, place = node.allgather(item), node.Get_rank()
    node.Free()
    return items, place


def _visible_devices(cupy: Any, comm: Communicator) -> list[str]:
    runtime, detail = cupy.cuda.runtime, ""
    try:
        buses = [runtime.deviceGetPCIBusId(number) for number in range(runtime.getDeviceCount())]
        if buses:
            return buses
    except RuntimeError as error:
        detail = brief(error)
    if "InsufficientDriver" in detail or "StubLibrary" in detail:
        if driver_version() is None:
            remedy = "Run on a node with an NVIDIA GPU, or use `--backend cpu`."
            raise NoDevice(NO_DRIVER + _where(comm), remedy)
        remedy = "The `cuda12` extra needs driver 525 or later, and `cuda13` needs 580."
        raise NoDevice(f"the NVIDIA driver{_where(comm)} is too old for this CuPy", remedy)
    mask = os.environ.get("CUDA_VISIBLE_DEVICES")
    notes = [detail] * bool(detail) + [f"CUDA_VISIBLE_DEVICES={mask!r}"] * (mask is not None)
    raise NoDevice(
        f"no GPU is visible{_where(comm)}" + f" ({'; '.join(notes)})" * bool(notes),
        "Check `nvidia-smi`, ask the scheduler for GPUs, or use `--backend cpu`.",
    )


def _start(cupy: Any, number: int, visible: list[str], comm: Communicator) -> Device:
    runtime = cupy.cuda.runtime
    try:
        cupy.cuda.nvrtc.getVersion()
    except Exception as error:
        cause = f"NVRTC, the CUDA compiler, does not load{_where(comm)} ({brief(error)})"
        raise NoDevice(cause, install_remedy()) from None
    try:
        runtime.setDevice(number)
        facts = runtime.getDeviceProperties(number)
        probe = cupy.zeros(1)
    except (RuntimeError, MemoryError) as error:
        raise NoDevice(
            f"GPU {number}{_where(comm)} is busy or full ({brief(error)})",
            "See with `nvidia-smi` what holds it, and start one rank for each GPU.",
        ) from None
    try:
        (probe + 1).get()  # CuPy's own kernels need the runtime's headers; those in kernels/ do not
    except Exception as error:
        cause = f"CuPy cannot run a kernel on GPU {number}{_where(comm)} ({brief(error)})"
        raise NoDevice(cause, install_remedy()) from None
    name, architecture = facts["name"].decode(), f"sm_{facts['major']}{facts['minor']}"
    return Device(number, visible[number], name, architecture, facts["totalGlobalMem"])


def _where(comm: Communicator) -> str:
    return f" on rank {comm.rank}" if comm.size > 1 else ""


def brief(error: BaseException) -> str:
    """The first line of a library's error that says something."""
    lines = (line.strip() for line in str(error).splitlines())
    return next((line for line in lines if line.strip("=")), type(error).__name__).rstrip(".")
