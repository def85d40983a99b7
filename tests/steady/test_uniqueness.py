"""Integration is skipped only where there can be no other steady state."""

import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.cell.conservation import find_conservation_laws
from jaxfilter.cell.model import definition_of
from jaxfilter.steady.uniqueness import uniqueness_proof
from tests import reference


def proven(model):
    row_sums = tuple(float(kind != "laplacian") for kind in model.signals.values())
    proof = uniqueness_proof(find_conservation_laws(definition_of(model).cell, row_sums))
    return proof is not None and bool(proof.holds(*definition_of(model).numbers()))


def test_built_in_models(digits, notch):
    assert proven(digits) and proven(notch)
    # Below k2 = 1.27 / 1.59, the cubic has three roots for some s0.
    assert proven(digits.with_params(k2=0.799)) and not proven(digits.with_params(k2=0.798))
    assert not proven(notch.with_start(N=-1)) and not proven(notch.with_params(k_c=-1))


@pytest.mark.parametrize(
    ("equations", "unique"),
    [
        ({"u": "1 - 4*u + u^2*v", "v": "3*u - u^2*v"}, True),
        ({"x": "1/(1 + y^2) - x", "y": "x^2/(2 + x^2) - y"}, True),
        ({"x": "1 - 2*x/(1 + x)"}, True),
        ({"x": "4/(1 + y^2) - x", "y": "4/(1 + x^2) - y"}, False),
        ({"x": "x - x^2"}, False),
        ({"x": "-x^2"}, False),
        ({"x": "-1 - x - x^2*y", "y": "-y"}, False),  # it leaves the nonnegative states
        ({"x": "1/(x - 2) - x"}, False),
        ({"x": "where(x > 1, 2, 0) - x"}, False),
    ],
    ids=lambda value: str(value)[:24],
)
def test_known_cells(equations, unique):
    assert proven(reference.model(equations)) == unique


def test_no_proof_is_given_where_a_scan_finds_two_roots():
    rng, grid, proofs, multiple = np.random.default_rng(0), np.linspace(0, 30, 30_001), 0, 0
    pool = ["1", "x", "x*x", "x^3", "x^2/(1 + x^2)", "1/(1 + x^4)", "x/(0.1 + x)", "exp(-x)"]
    pool += ["(x - 2)^3", "(x - 2)^2", "x*exp(-x)", "tanh(x - 3)", "sqrt(x)"]
    for _ in range(300):
        terms = rng.choice(pool, 3, replace=False)
        text = " + ".join(f"{rng.normal(0, 3):.2f}*{term}" for term in terms) + " - x"
        rates = eval(text.replace("^", "**"), vars(np), {"x": grid})
        roots = np.count_nonzero(np.diff(np.sign(rates)))
        holds = proven(reference.model({"x": text}))
        assert not (holds and roots > 1), text
        proofs, multiple = proofs + holds, multiple + (roots > 1)
    assert proofs > 20 and multiple > 20


def test_a_sweep_across_the_edge_of_the_proof_equals_analyze(digits):
    model, values = digits.with_params(s0=12), np.linspace(0.6, 1, 5)
    swept = jf.sweep(model, jf.ring(3), {"k2": values}, measures=["steady_state"])
    for k2, state in zip(values, swept["steady_state"].values, strict=True):
        filt = jf.analyze(model.with_params(k2=k2), jf.ring(3))
        np.testing.assert_allclose(state, list(filt.steady_state.values()), rtol=1e-10)


SWITCH = "a*(1 - x)/(0.1 + 1 - x) - x/(0.1 + x)"
ACTIVATOR = {"x": "s + x^2/(y*(1 + x^2/9)) - x", "y": "x^2 - a*y"}


@pytest.mark.parametrize(
    ("equations", "changes", "unique"),
    [
        ({"x": SWITCH}, {}, True),
        ({"x": SWITCH}, {"x": 1.5}, False),  # beyond the pole
        ({"x": SWITCH + " + s"}, {}, False),  # it can cross the bound
        ({"x": "(s + x^4)*(1 - x) - x/9"}, {}, False),
        ({"x": "a*(1 - x - y) - x", "y": "x - y/(1 + y)*2 - y"}, {"x": 0.2, "y": 0.2}, True),
        (ACTIVATOR, {}, True),
        (ACTIVATOR, {"s": 0}, False),  # it can die out
        (ACTIVATOR, {"y": 0}, False),
        (ACTIVATOR | {"y": "x - a*y"}, {}, False),
        (ACTIVATOR | {"y": "s + x^2 - a*y"}, {}, False),
    ],
)
def test_bounded_states_and_divisors(equations, changes, unique):
    start = {name: changes.get(name, 1) for name in equations}
    model = reference.model(equations, {"a": 2, "s": changes.get("s", 0.01)}, start=start)
    assert proven(model) == unique


def test_a_root_beyond_the_bound_is_never_taken():
    a = np.geomspace(0.01, 100, 200)
    model = reference.model({"x": SWITCH}, {"a": 1}, start={"x": 0})
    x = jf.sweep(model, jf.ring(3), {"a": a}, measures=["steady_state"])["steady_state"][:, 0]
    b = 1 - a + 0.1 + 0.1 * a  # Goldbeter and Koshland's function
    np.testing.assert_allclose(x, 0.2 * a / (b + np.sqrt(b * b - 0.4 * (1 - a) * a)), rtol=1e-10)


def test_steady_states_lists_a_root_beyond_the_bound_too():
    model = reference.model({"x": SWITCH}, {"a": 0.5}, start={"x": 0})
    found = sorted(float(filt.steady_state["x"]) for filt in jf.steady_states(model, jf.ring(3)))
    np.testing.assert_allclose(found, np.sort(np.roots([0.5, -0.65, 0.05])), rtol=1e-10)
