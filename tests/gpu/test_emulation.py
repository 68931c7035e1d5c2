"""The emulation catches the faults that it is there to catch."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from neko_py.backends import select_backend
from neko_py.backends.gpu import sources
from neko_py.backends.samples import element_samples
from neko_py.parallel import Communicator
from tests.backends.oracle import check_against_oracle
from tests.gpu.emulation import KernelFault, device
from tests.gpu.emulation.compiler import HostKernel, sanitizer_environment
from tests.gpu.emulation.modules import stand_ins
from tests.support.ranks import PROJECT_ROOT, run_on_ranks

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("emulation")]

#: Thread i gets `scale` times the input of thread i + shift, by way of shared memory.
SHIFT = """
template <int SIZE> __device__ double passed(double value, int shift, int leaving) {
    __shared__ double row[SIZE];
    row[threadIdx.x] = value;
    if (threadIdx.x == leaving) return 0;
    __syncthreads();
    return row[threadIdx.x + shift];
}
extern "C" __global__ void __launch_bounds__(8)
shifted(double* out, const float* __restrict__ in, int shift, int leaving, double scale) {
    out[threadIdx.x] = scale * passed<8>(in[threadIdx.x], shift, leaving);
}
"""


def shift(cupy, grid=(1,), block=(4,), **changes):
    arguments = {"out": cupy.zeros(4), "values": cupy.asarray([1, 2, 3, 4], np.float32)}
    arguments |= {"shift": np.int32(0), "leaving": np.int32(-1), "scale": 2.0} | changes
    cupy.RawKernel(SHIFT, "shifted")(grid, block, tuple(arguments.values()))
    return arguments["out"].get()


def test_shared_memory_starts_as_nan(emulation):
    shift(emulation, block=(8,), out=emulation.zeros(8), values=emulation.zeros(8, np.float32))
    np.testing.assert_equal(shift(emulation, shift=np.int32(1)), [4, 6, 8, np.nan])


@pytest.mark.parametrize("barrier", [-2, -1])
def test_a_missing_barrier_is_caught(monkeypatch, barrier):
    specialise = sources.specialise

    def without_barrier(*arguments):
        source = specialise(*arguments)
        text = source.text
        start = list(re.finditer("__syncthreads", text))[barrier].start()
        return replace(source, text=text[:start] + text[start:].replace("__syncthreads()", "", 1))

    monkeypatch.setattr(sources, "specialise", without_barrier)
    for device.backwards in (False, True):
        with pytest.raises(AssertionError, match=r"helmholtz .* is off by"):
            check_against_oracle(
                select_backend("cuda", Communicator()), next(element_samples(4, 3))
            )


def test_threads_and_blocks_run_in_either_order(emulation):
    text = """extern "C" __global__ void arrive(unsigned* order, unsigned* count) {
        order[atomicAdd(count, 1u)] = 10 * blockIdx.x + threadIdx.x;
    }"""
    for device.backwards, expected in ((False, [0, 1, 10, 11]), (True, [11, 10, 1, 0])):
        order, count = emulation.zeros(4, np.uint32), emulation.zeros(1, np.uint32)
        emulation.RawKernel(text, "arrive")((2,), (2,), (order, count))
        assert order.tolist() == expected


def test_a_barrier_that_some_threads_miss_is_reported(emulation):
    with pytest.raises(KernelFault, match="thread 0 waits at line 6, and thread 2 has returned"):
        shift(emulation, leaving=np.int32(2))
    assert shift(emulation).tolist() == [2, 4, 6, 8]


def test_a_wrong_launch_is_refused(emulation):
    cupy = emulation
    for changes, message in [
        ({"shift": 0}, "argument 2 must be int32, not int64"),
        ({"scale": 2}, "argument 4 must be float64, not int64"),
        ({"scale": np.float32(2)}, "must be float64, not float32"),
        ({"scale": cupy.zeros(1)}, "must be float64, not float64 pointer"),
        ({"values": cupy.zeros(4)}, "must be float32 pointer, not float64 pointer"),
        ({"values": np.zeros(4, np.float32)}, "must be float32 pointer, not ndarray"),
        ({"out": cupy.zeros(8)[::2]}, "not strided array"),
        ({"out": (out := cupy.zeros(4)), "values": out.view(np.float32)}, "__restrict__"),
        ({"surplus": 1.0}, "5 arguments"),
        ({"grid": (0,)}, "grid of 0"),
        ({"grid": (2**31,)}, "grid of 2147483648"),
        ({"block": (9,)}, "block of 9 is outside 1 to 8"),
    ]:
        with pytest.raises(KernelFault, match=message):
            shift(cupy, **changes)
    with pytest.raises(KernelFault, match="bytes of shared memory"):
        cupy.RawKernel(SHIFT.replace("passed<8>", "passed<6145>"), "shifted")


def test_the_portable_fibres_agree():
    out, values = np.zeros(4), np.arange(4, dtype=np.float32)
    arguments = np.array([out.ctypes.data, values.ctypes.data, 1, -1]).tobytes()
    HostKernel(SHIFT, "shifted", portable=True).run(2, 4, arguments + np.float64(2).tobytes(), True)
    np.testing.assert_equal(out, [2, 4, 6, np.nan])


@pytest.mark.parametrize(
    "fault, kind",
    [("block=(5,)", "heap"), ("shift=np.int32(5)", "global")],
    ids=["device", "shared"],
)
def test_the_sanitizer_sees_one_entry_too_many(fault, kind):
    script = f"from tests.gpu.test_emulation import *; shift(stand_ins()['cupy'], {fault})"
    command, environment = [sys.executable, "-c", script], os.environ | sanitizer_environment()
    done = subprocess.run(
        command, env=environment, cwd=PROJECT_ROOT, capture_output=True, text=True
    )
    assert f"AddressSanitizer: {kind}-buffer-overflow" in done.stderr


def test_host_and_device_arrays_do_not_mix(emulation):
    host, array = np.ones(3), emulation.zeros(3)
    for mistake in (
        lambda: array + host,
        lambda: host * array,
        lambda: np.asarray(array),
        lambda: np.sin(array),
        lambda: np.stack([array, array]),
        lambda: emulation.sin(host),
        lambda: emulation.stack([array, host]),
        lambda: array[np.arange(2)],
        lambda: array.__setitem__(..., host),
        lambda: host.__setitem__(..., array),
        lambda: array.set(host.astype(np.float32)),
        lambda: array.max(initial=0),
    ):
        with pytest.raises(TypeError):
            mistake()


def test_the_stand_in_has_nothing_that_cupy_lacks():
    pytest.importorskip("cupy_backends")
    modules = stand_ins()
    names = [f"{module}.{name}" for module in modules for name in vars(modules[module])]
    names += [f"cupy.ndarray.{name}" for name in vars(modules["cupy"].ndarray)]
    names += [f"cupy.cuda.runtime.{name}" for name in vars(modules["cupy.cuda"].runtime)]
    public = ", ".join(name for name in names if "._" not in name)
    subprocess.run(
        [sys.executable, "-c", f"import cupy, cupyx.scipy.special; {public}"], check=True
    )


def test_everything_is_counted(emulation):
    array = emulation.zeros(4)
    with device.counting() as counts:
        array.set(np.arange(4.0))
        assert float((2 * array[1:]).sum()) == 12
    assert counts.launches == ["cupy multiply", "cupy sum"]
    assert (counts.copies, counts.allocations, counts.synchronisations) == ([32, 8], [24, 8], 2)


def test_pinned_memory_is_read_and_written_only_when_the_stream_runs(emulation):
    pinned, array = np.frombuffer(emulation.cuda.alloc_pinned_memory(8)), emulation.zeros(1)
    array.get(out=pinned, blocking=False)
    assert np.isnan(pinned[0])
    emulation.cuda.get_current_stream().synchronize()
    assert pinned[0] == 0
    array.set(pinned)
    pinned[0] = 5
    assert array.item() == 5


def test_mpi_that_does_not_wait_for_the_stream_gets_old_values():
    script = """
import numpy as np
from neko_py import launch
from neko_py.backends import select_backend
from neko_py.parallel import Communicator
from neko_py.sem.halo import Exchange
from tests.gpu.emulation import emulated

with emulated():
    backend = select_backend("cuda", Communicator(launch.world()))
    other = np.array([1 - backend.comm.rank])
    exchange = Exchange(backend, other, other, 1, np.float64)
    for value in (1, 2):
        exchange.array[0] = value
        exchange.start()
        exchange.finish()
        assert exchange.received.item() == 1
        backend.synchronize = lambda: None
"""
    result = run_on_ranks(2, "-m", "mpi4py", "-c", script, env={"NEKO_PY_GPU_AWARE_MPI": "1"})
    assert result.returncode == 0, result.stderr
