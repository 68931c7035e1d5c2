"""Choosing a back end and a GPU, and what is said when that fails."""

import importlib.util
import os
import subprocess
import sys

import numpy as np
import pytest

from neko_py.backends import select_backend
from neko_py.backends.gpu import backend as cuda_backend
from neko_py.backends.gpu import devices
from neko_py.errors import InputError
from neko_py.parallel import Communicator
from tests.gpu.emulation import device
from tests.support.cases import tiny_case, write_case
from tests.support.ranks import run_on_ranks

needs_cupy = pytest.mark.skipif(importlib.util.find_spec("cupy") is None, reason="needs CuPy")
needs_no_driver = pytest.mark.skipif(devices.driver_version() is not None, reason="has a driver")


def python(script, **variables):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def failing(error):
    def call(*arguments, **options):
        raise error

    return call


@pytest.mark.parametrize(
    ("visible", "numbers"),
    [
        (["abcd"] * 4, [0, 1, 2, 3]),
        (["a", "b", "c"], [0, 0, 0]),
        (["ab", "cd", "ab", "cd"], [0, 0, 1, 1]),
        (["ab"] * 5, [0, 1, 0, 1, 0]),
        (["ba", "ab"], [0, 0]),
    ],
)
def test_the_ranks_of_a_node_spread_over_the_devices_that_they_see(visible, numbers):
    assert devices.deal(visible) == numbers


@needs_no_driver
def test_auto_does_not_import_cupy_without_a_driver():
    out = python(
        "import sys; from neko_py.backends import Communicator, select_backend\n"
        "print(select_backend('auto', Communicator()).description, 'cupy' in sys.modules)"
    )
    assert out.startswith("cpu") and out.endswith("there is no NVIDIA or AMD driver False\n")


@needs_cupy
@needs_no_driver
def test_the_real_cupy_without_a_driver_or_a_place_for_its_cache(workdir):
    write_case("a.case", tiny_case())
    unwritable = {"CUPY_CACHE_DIR": str(workdir / "a.case" / "cache")}
    done = run_on_ranks(2, "-m", "neko_py", "a.case", "--backend", "cuda", env=unwritable)
    assert done.returncode == 2 and done.stderr.count("\n") == 1, done.stderr
    assert "no NVIDIA driver" in done.stderr and "--backend cpu" in done.stderr
    assert os.listdir() == ["a.case"]


def test_a_missing_cupy_is_an_error_with_its_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(InputError, match=r"CuPy is not installed.*\[cuda12\]"):
        select_backend("cuda", Communicator())


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        ("cuda.runtime.getDeviceCount", RuntimeError("cudaErrorNoDevice"), "no GPU is visible"),
        ("cuda.runtime.getDeviceCount", RuntimeError("cudaErrorInsufficientDriver"), "too old"),
        ("cuda.nvrtc.getVersion", RuntimeError("libnvrtc.so.12"), "NVRTC"),
        ("cuda.runtime.setDevice", RuntimeError("cudaErrorDevicesUnavailable"), "busy or full"),
        ("zeros", MemoryError("Out of memory"), "busy or full"),
        ("ndarray.__add__", RuntimeError("Failed to find CUDA headers"), "CUDA headers"),
    ],
)
def test_what_is_missing_stops_cuda_and_makes_auto_warn(
    emulation, monkeypatch, caplog, call, error, message
):
    monkeypatch.setattr(devices, "driver_version", lambda: 12040)
    monkeypatch.setattr(f"cupy.{call}", failing(error))
    with pytest.raises(InputError, match=message):
        select_backend("cuda", Communicator())
    chosen = select_backend("auto", Communicator())
    assert chosen.name == "cpu" and message in chosen.description and message in caplog.text


def test_small_uploads_do_not_wait_and_do_not_overwrite_each_other(emulation):
    backend = select_backend("auto", Communicator())
    rows, values = backend.zeros((100, 200)), np.zeros(200)
    with device.counting() as counts:
        for number in range(100):
            values[:] = number
            backend.upload(rows[number], values)
    assert counts.synchronisations == 100 * values.nbytes // cuda_backend.STAGING_BYTES
    assert (backend.to_host(rows) == np.arange(100)[:, None]).all()


def test_a_launch_refuses_host_and_strided_arrays(emulation):
    backend = select_backend("cuda", Communicator())
    x = backend.zeros(8)
    backend.add_constant(x, backend.to_device(np.ones(1)), 2)  # an int for a double
    assert backend.to_host(x).tolist() == [2] * 8
    with pytest.raises(AssertionError, match="device array"):
        backend.add_constant(x, np.ones(1), 1.0)
    with pytest.raises(AssertionError, match="contiguous"):
        backend.add_constant(x[::2], backend.zeros(1), 1.0)


@needs_cupy
def test_real_cupy_arrays_have_the_quick_flag_that_a_launch_reads():
    """An array over an address that is never touched needs no driver."""
    python(
        "import cupy\n"
        "memory = cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(4096, 80, None, 0), 0)\n"
        "array = cupy.ndarray((10,), float, memory)\n"
        "assert array._c_contiguous and not array[::2]._c_contiguous\n"
    )


ON_RANKS = """
import logging, os, sys
from mpi4py import MPI
from neko_py.backends import select_backend
from neko_py.cli import main
from neko_py.errors import InputError
from neko_py.parallel import Communicator
from tests.gpu.emulation import device, emulated

comm = Communicator(MPI.COMM_WORLD)
logging.basicConfig(stream=sys.stdout, format="%(message)s")
with emulated() as cupy:
    runtime, chosen = cupy.cuda.runtime, []
    runtime.setDevice = chosen.append
    os.environ["NEKO_PY_GPU_AWARE_MPI"] = str(comm.rank)
    backend = select_backend("auto", comm)
    assert backend.name == "cuda" and chosen == [comm.rank] and not backend.gpu_aware
    del os.environ["NEKO_PY_GPU_AWARE_MPI"]
    assert select_backend("cuda", Communicator()).device.number == comm.rank

    runtime.getDeviceCount = lambda: 1
    assert select_backend("cuda", comm).device.number == 0  # warns
    runtime.deviceGetPCIBusId = lambda number: f"bus of rank {comm.rank}"
    assert select_backend("cuda", comm).device.number == 0

    runtime.getDeviceCount = lambda: 1 - comm.rank
    assert "no GPU is visible on rank 1" in select_backend("auto", comm).description
    try:
        select_backend("cuda", comm)
    except InputError as error:
        assert error.on_all_ranks
    else:
        raise AssertionError("no error")

    runtime.getDeviceCount = lambda: 1
    allocate = device.allocate

    def scarce(shape, dtype):
        if comm.rank == 1 and isinstance(shape, tuple) and len(shape) == 4:
            raise MemoryError("Out of memory allocating 4,096 bytes.")
        return allocate(shape, dtype)

    device.allocate = scarce
    print("all is well", flush=True)
    sys.exit(main(["a.case", "--backend", "cuda", "--quiet"]))
"""


@pytest.mark.usefixtures("workdir", "emulation")
def test_ranks_agree_and_one_full_gpu_ends_them_all():
    write_case("a.case", tiny_case())
    done = run_on_ranks(2, "-c", ON_RANKS)
    assert done.stdout.count("all is well") == 2, done.stderr
    assert done.stdout.count("2 ranks share one GPU") == 1
    assert done.returncode != 0 and "Traceback" not in done.stderr
    assert done.stderr.count("the GPU of rank 1") == 1 and "Use more GPUs" in done.stderr
