"""The LES models on velocity fields whose eddy viscosity is known."""

import numpy as np
import pytest

from neko_py import InputError
from neko_py.sem import basis
from tests.flows.flows import EXACT, box, build, on, run, starting_from, velocity_error

#: The elements of `box` are 1 x 0.5 x 0.75, and of order 3.
AVERAGE_WIDTH = 0.375 ** (1 / 3) / 3


def eddy_viscosity(gradient, model, **keys):
    velocity = [f"{a!r} * x + {b!r} * y + {c!r} * z" for a, b, c in np.asarray(gradient).tolist()]
    les = {"type": "les_model", "model": model, "delta_type": "elementwise_average", **keys}
    changes = box("", on(range(1, 7), "outflow")) | starting_from(*velocity)
    return build(changes | {"fluid.nut_field": "nut", "simulation_components": [les]}).fields


#: For g = diag(3, -1, -2): S : S = 14, and g g less its trace is diag(13, -11, -2) / 3.
STRAINING = {
    "smagorinsky": 0.17**2 * 28**0.5,
    "vreman": 0.07 * (49 / 14) ** 0.5,
    "sigma": 1.35**2 * 1 * (3 - 2) * (2 - 1) / 9,
    "wale": 0.55**2 * (98 / 3) ** 1.5 / (14**2.5 + (98 / 3) ** 1.25),
}


@pytest.mark.parametrize("model", STRAINING)
def test_a_straining_flow_from_any_side(model):
    from tests.support.physics import TURN

    for turn in (np.eye(3), TURN):
        nut = eddy_viscosity(turn @ np.diag([3, -1, -2]) @ turn.T, model)["nut"]
        assert nut == pytest.approx(STRAINING[model] * AVERAGE_WIDTH**2, rel=1e-11)


@pytest.mark.parametrize(
    "model, key", [("smagorinsky", "c_s"), ("vreman", "c"), ("sigma", "c"), ("wale", "c_w")]
)
def test_pure_shear_and_the_constants(model, key):
    nut = eddy_viscosity([[0, 2, 1], [0, 0, 0], [0, 0, 0]], model, **{key: 0.5})["nut"]
    expected = 0.25 * 5**0.5 * AVERAGE_WIDTH**2 if model == "smagorinsky" else 0
    assert nut == pytest.approx(expected, abs=1e-9 if model == "vreman" else 1e-14)
    assert not eddy_viscosity(np.zeros((3, 3)), model)["nut"].any()


def test_sigma_follows_the_singular_values():
    for gradient in np.random.default_rng(1).normal(size=(5, 3, 3)):
        s1, s2, s3 = np.linalg.svd(gradient, compute_uv=False)
        expected = (0.9 * AVERAGE_WIDTH) ** 2 * s3 * (s1 - s2) * (s2 - s3) / s1**2
        assert eddy_viscosity(gradient, "sigma", c=0.9)["nut"] == pytest.approx(expected, rel=1e-9)


def test_the_widths():
    scale, points = (0.375 / 8) ** (1 / 3), basis.gll(4)[0]
    gaps = np.gradient(points)
    for kind, expected in {
        "elementwise_max": scale * (points[2] - points[1]),
        "pointwise": scale * np.cbrt(np.einsum("i,j,k", gaps, gaps, gaps)),
    }.items():
        width = eddy_viscosity(np.eye(3), "vreman", delta_type=kind)["les_delta"]
        assert width == pytest.approx(np.broadcast_to(expected, width.shape), rel=1e-12)


@pytest.mark.parametrize("modes", ["nonBoyd", "Boyd"])
def test_the_dynamic_model_on_a_linear_field(modes):
    """On one element [-1, 1]^3 at order 7, F keeps the degrees up to 2, and so L = 0. At order 3
    it scales degree 1 by 0.95 and degree 2 by 0.5, so that all terms follow by hand.
    """
    rates, les = np.array([-3, 1, 2]), {"type": "les_model", "model": "dynamic_smagorinsky"}
    les |= {"delta_type": "elementwise_average"}
    les["test_filter"] = {"filter": {"type": "elementwise", "elementwise_filter_type": modes}}
    changes = box("", on(range(1, 7), "outflow")) | starting_from("-3 * x", "y", "2 * z")
    changes |= {"mesh.lower": [-1] * 3, "mesh.upper": [1] * 3, "mesh.elements": [1] * 3}
    changes |= {"fluid.nut_field": "nut", "simulation_components": [les]}
    assert build(changes | {"numerics.polynomial_order": 7}).fields["nut"].max() < 1e-13

    fields = build(changes).fields
    x, kept = np.array([fields.x, fields.y, fields.z]), 1 / 3 if modes == "nonBoyd" else 1
    # S is diagonal and uniform, so only the diagonal of L counts, and the width cancels.
    leonard = (rates**2 * ((0.95 * x) ** 2 - kept - 0.5 * (x**2 - kept)).T).T
    expected = np.maximum(np.tensordot(rates, leonard, 1), 0) / (2 * (1.5**2 - 1) * 14)
    assert expected.max() > 0.1
    assert fields["nut"] == pytest.approx(expected, abs=1e-12)


def test_the_eddy_viscosity_enters_stress_conductivity_and_forces():
    """Couette flow has nu_t = (c width)^2 du/dy everywhere."""
    rho, cp, nut = 2, 3, (2 * AVERAGE_WIDTH) ** 2 * 1.5
    mu, conductivity = 1 + rho * nut, 0.5 + rho * cp * nut / 0.8
    les = {
        "type": "les_model",
        "model": "smagorinsky",
        "c_s": 2,
        "delta_type": "elementwise_average",
    }
    changes = box("xz", on(3, "no_slip"), on(4, "shear_stress", value=[1.5 * mu, 0, 0]))
    changes |= starting_from("1.5 * y", "0", "0") | {"fluid.rho": rho, "fluid.nut_field": "nut"}
    changes["simulation_components"] = [les, {"type": "force_torque", "zone_id": 3}]
    changes["scalar"] = {"cp": cp, "lambda": 0.5, "nut_field": "nut", "Pr_t": 0.8}
    changes["scalar.initial_condition"] = {"type": "expression", "value": "y"}
    walls = [on(3, "dirichlet", value=0), on(4, "neumann", flux=conductivity)]
    simulation = run(changes | {"scalar.boundary_conditions": walls})
    assert velocity_error(simulation, lambda x, y, z: (1.5 * y, 0, 0)) < EXACT
    assert simulation.fields["s"] == pytest.approx(simulation.fields.y, abs=EXACT)
    force = np.genfromtxt("force_torque.csv", delimiter=",", names=True)["forcex"]
    assert force == pytest.approx(3 * 1.5 * mu)


def test_extrapolation_looks_ahead():
    """du/dy grows as t, and the model sees it at the end of a step and not at its start."""
    seen = {}
    for ahead in (False, True):
        les = {"type": "les_model", "model": "smagorinsky", "extrapolation": ahead}
        changes = box("xz", on([3, 4], "expression_velocity", value=["t * y", "0", "0"]))
        changes["fluid.source_terms"] = [{"type": "expression", "value": ["y", "0", "0"]}]
        changes["simulation_components"] = [les | {"delta_type": "elementwise_average"}]
        fields = run(changes | {"fluid.nut_field": "nut"}).fields
        seen[ahead] = (fields["fluid_mu_tot"].mean() - 1) / (0.17 * AVERAGE_WIDTH) ** 2
    assert seen == pytest.approx({False: 0.03, True: 0.04}, rel=1e-6)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"fluid.nut_field": "nu_t"}, 'fluid.nut_field: there is no field "nu_t"'),
        ({"simulation_components[0].c_s": 0.1}, "vreman has no use for it; its key is c"),
        ({"simulation_components[0].compute_control": "never"}, "would not follow the flow"),
        ({"simulation_components[0].model": "deardorff"}, "does not have this Neko feature"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        build({"simulation_components": [{"type": "les_model", "model": "vreman"}]} | changes)
