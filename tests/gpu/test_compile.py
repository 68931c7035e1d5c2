"""The kernels compile with the real NVRTC, within a device's limits. No GPU is involved."""

import importlib.util
from types import SimpleNamespace

import pytest

from neko_py.backends.gpu import resources
from neko_py.backends.gpu.compilers import Usage, compiler_for
from tests.support.ranks import PROJECT_ROOT

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("cupy") is None, reason="needs CuPy and NVRTC; run scripts/setup"
)

TUNED_ORDERS = range(3, 10)


def check(architecture, orders, dimension=3):
    rows = list(resources.survey(architecture, orders, dimension))
    assert {order for order, _, _ in rows} == {None, *orders}
    assert [(order, label, use.fault) for order, label, use in rows if use.fault] == []
    tuned = [row for row in rows if row[0] is None or row[0] in TUNED_ORDERS]
    assert [(order, label, use.spills) for order, label, use in tuned if use.spills] == []


@pytest.mark.parametrize(("architecture", "orders"), [("sm_80", [7]), ("sm_90", [3])])
def test_a_sample_of_orders_compiles_without_spills(architecture, orders):
    check(architecture, orders)


def test_the_kernels_of_two_dimensions_compile_without_spills():
    check("sm_80", [7], dimension=2)


@pytest.mark.long
@pytest.mark.parametrize("dimension", [3, 2])
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_every_order_compiles(architecture, dimension):
    check(architecture, range(1, 16), dimension)


def test_the_samples_reach_every_kernel():
    names = {source.name for _, _, source in resources.specialisations([3])}
    assert names == {path.stem for path in (PROJECT_ROOT / "kernels").glob("*.cu")}


def usage_of(body, threads=1024):
    text = f'extern "C" __global__ __launch_bounds__({threads}) void k(double* x) {{ {body} }}'
    return compiler_for("sm_80").usage(SimpleNamespace(name="k", text=text, threads=threads))


def test_spills_and_shared_memory_are_seen():
    use = usage_of(
        """__shared__ double s[100]; volatile double* v = x; double held[64];
        #pragma unroll
        for (int i = 0; i < 64; ++i) held[i] = v[i];
        s[threadIdx.x % 100] = v[0]; __syncthreads();
        #pragma unroll
        for (int i = 0; i < 64; ++i) v[i] = held[63 - i] * s[i];"""
    )
    assert use.shared == 800 and 0 < use.registers <= 64 and use.spills > 0 and not use.fault


def test_kernels_that_cannot_run_are_faults():
    assert "undefined" in usage_of("x[0] = y;").fault
    too_much = "__shared__ double s[7000]; s[threadIdx.x] = x[0]; __syncthreads(); x[1] = s[9];"
    assert "shared" in usage_of(too_much).fault
    assert "registers" in Usage(threads=1000, registers=65).fault
    assert "threads" in Usage(threads=1089, registers=32).fault
    assert not Usage(threads=1024, registers=64, shared=48 * 1024).fault
