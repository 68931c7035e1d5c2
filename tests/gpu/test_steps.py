"""Whole steps on the CUDA back end match the CPU. One test runs this file under mpiexec."""

import os
from pathlib import Path

import pytest

from neko_py.backends.gpu.choice import GRAPHS, ROUTE, ROUTES
from neko_py.backends.gpu.gpu_aware import OVERRIDE
from tests.components.test_on_ranks import assert_same_results, more_components
from tests.gpu import flows, stub
from tests.gpu.compare import assert_same_fields, compare_back_ends, run_in
from tests.gpu.gpu import gpu_or_stub, why_no_gpu
from tests.support import physics
from tests.support.chain import observed_case
from tests.support.ranks import run_on_ranks

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("gpu", "workdir")]


def test_a_periodic_flow_and_its_checkpoints():
    runs = compare_back_ends(flows.periodic(), "periodic")
    for writer, reader in zip(runs, reversed(runs), strict=True):
        source, target = writer.space.backend.name, reader.space.backend.name
        checkpoint = min(Path("periodic", source).glob("*.h5"))
        restarted = run_in(f"to_{target}", flows.periodic(), target, restart=checkpoint)
        assert len(Path(f"to_{target}/steps.csv").read_text().splitlines()) == 1 + 2
        assert_same_fields(restarted, writer)


def test_a_curved_flow_with_inflow_and_outflow():
    stub.switch(backwards=True)
    cuda, _ = compare_back_ends(flows.curved(), user=flows.Hooks())
    assert not cuda.space.geometry.affine.all()


def test_a_flow_at_a_fixed_rate():
    compare_back_ends(flows.driven())


@pytest.mark.parametrize("name", physics.CASES)
def test_every_model(name):
    case, hooks = physics.CASES[name]()
    cuda, _ = compare_back_ends(case, user=hooks)
    resumed = run_in("resumed", case, "cuda", user=hooks, restart="cuda/fluid00000.h5")
    assert assert_same_fields(resumed, cuda) == 0


def test_probes_statistics_and_derived_fields():
    changes = more_components() | flows.TIGHT | {"mesh.elements": [2, 1, 1], "time.end_time": 0.4}
    changes |= {
        "numerics.polynomial_order": 4,
        "simulation_components[8]": {"type": "spectral_error"},
    }
    cuda, cpu = (run_in(name, observed_case(name, changes), name) for name in ("cuda", "cpu"))
    assert_same_fields(cuda, cpu)
    assert_same_results("cuda", "cpu")


@pytest.mark.parametrize("route", ROUTES)
def test_two_ranks(route):
    if route == "mpi" and not why_no_gpu() and os.environ.get(OVERRIDE) != "1":
        pytest.skip(f"set {OVERRIDE}=1 if this MPI takes device memory")
    command = "-m", "mpi4py", "-m", "tests.gpu.test_steps"  # a failure ends both ranks
    variables = {ROUTE: route, GRAPHS: "1"}
    if why_no_gpu() and route == "host":
        variables |= stub.environment(mpi="crash", side_streams="early")
    result = run_on_ranks(2, *command, env=variables, timeout=400)
    assert result.returncode == 0, result.stdout + result.stderr


def compare_on_ranks():
    cuda, _ = compare_back_ends(flows.periodic(), "periodic")
    assert cuda.comm.size == 2
    assert cuda.space.backend.route.name == os.environ[ROUTE]
    compare_back_ends(flows.curved(), "curved", user=flows.Hooks())
    cuda, _ = compare_back_ends(flows.driven(elements=(1, 1, 1)), "one_element")
    assert cuda.comm.min(cuda.space.mesh.count) == 0
    if os.environ[ROUTE] == "nccl":
        for make in (physics.oblique_duct, physics.fast_duct):
            case, hooks = make()
            compare_back_ends(case, make.__name__, user=hooks)


if __name__ == "__main__":
    with gpu_or_stub():
        compare_on_ranks()
