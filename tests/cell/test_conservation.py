"""Finding conservation laws, and holding their totals fixed."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxfilter as jf
from tests import reference
from tests.reference import assert_close, lattice_matrices

SWITCH = {"a": "back*b - on*a + Da*laplacian(a)", "b": "on*a - back*b + Db*laplacian(b)"}
PARAMS = {"on": 2.0, "back": 1.0, "Da": 0.3, "Db": 2.0}


def test_a_conservation_law_in_each_cell():
    model = reference.model(
        {"m": "2*(d - k*m^2*s)", "d": "k*m^2*s - d", "s": "1 - s + laplacian(s)", "inert": "0"},
        {"k": 1.0},
        start={"m": 3, "d": 0, "s": 1, "inert": 4},
    )
    by_hand = reference.model(
        {"m": "2*((3 - m)/2 - k*m^2*s)", "s": "1 - s + laplacian(s)"}, {"k": 1.0}
    )
    filt, expected = (jf.analyze(m, jf.ring(6)) for m in (model, by_hand))
    assert filt.stable and filt.conserved == ["0.5*m + d", "inert"]
    assert [float(v) for v in filt.steady_state.values()] == pytest.approx([1, 1, 1, 4])
    assert_close(filt.growth_rate(), expected.growth_rate())
    assert_close(filt.gain("d", "s"), -0.5 * expected.gain("m", "s"))
    assert_close(filt.variance("m", ["k"]), expected.variance("m", ["k"]))
    with pytest.raises(jf.JaxfilterError, match="no steady gain in any mode"):
        filt.gain("m", "d")


def test_a_conservation_law_over_the_tissue():
    model = reference.model(SWITCH, PARAMS, start={"a": 3, "b": 0})
    filt = jf.analyze(model, jf.ring(6))
    assert filt.stable and filt.growth_rate()[0] == pytest.approx(-3)
    laplacian, _ = lattice_matrices((6,))
    a = np.kron([[-2, 1], [2, -1]], np.eye(6)) + np.kron(np.diag([0.3, 2]), laplacian)
    field = np.random.default_rng(0).normal(size=6)

    def settled(push):
        """Where the linear tissue ends up, which holds its total by itself."""
        return scipy.linalg.expm(np.block([[a, push[:, None]], [np.zeros(13)]]) * 200)[:6, -1]

    assert_close(filt.apply("a", {"on": 2 + field}), 1 + settled(np.kron([-1, 1], field)))
    balanced = field - field.mean()
    assert_close(filt.apply("a", {"b": balanced}), 1 + settled(np.kron([0, 1], balanced)))
    for call in (lambda: filt.gain("a", "b"), lambda: filt.apply("a", {"b": field})):
        with pytest.raises(jf.JaxfilterError, match="no steady gain in the uniform mode"):
            call()
    gain = jf.analyze(model, jf.ring(6), throw=False).gain("a", "b")
    np.testing.assert_array_equal(np.isnan(gain), np.arange(6) == 0)
    assert np.isfinite(jf.analyze(model, jf.line(6, "fixed")).gain("a", "b")).all()


@pytest.mark.slow
def test_conservation_laws_in_a_large_cell():
    """A relay of stages that each copy the last changes no steady gain."""
    relay = {f"r{i + 1}": f"r{i} - r{i + 1}" for i in range(6)} | {"r0": "a - r0"}
    local = {"p": "q - r6*p", "q": "r6*p - q"}
    small = reference.model(SWITCH, PARAMS, start={"a": 3, "b": 0})
    large = reference.model(local | SWITCH | relay, PARAMS, start={"a": 3, "b": 0})
    filt, expected = (jf.analyze(model, jf.ring(6)) for model in (large, small))
    assert len(filt.conserved) == 2
    assert_close(filt.gain("r6", "on"), expected.gain("a", "on"))
    assert_close(filt.gain("b", "on", frequency=0.7), expected.gain("b", "on", frequency=0.7))
    with pytest.raises(jf.JaxfilterError, match="no steady gain in the uniform mode"):
        filt.gain("r6", "b")


def test_weights_that_are_parameters():
    model = reference.model(
        {"c": "(n - 2*c)/V", "n": "2*c - n"}, {"V": 4.0}, start={"c": 3, "n": 0}
    )

    def nuclear(volume):
        return jf.analyze(model.with_params(V=volume), jf.ring(3)).steady_state["n"]

    value, slope = jax.value_and_grad(nuclear)(4.0)
    assert (value, slope) == (pytest.approx(6 * 4 / 6), pytest.approx(12 / 36))


def test_a_model_made_of_functions_has_conservation_laws_too():
    model = jf.Model(
        lambda x, v, p: {"a": x["b"] - 2 * x["a"], "b": 2 * x["a"] - x["b"]},
        states={"a": 3, "b": 0},
    )
    filt = jf.analyze(model, jf.ring(3))
    assert filt.stable and filt.steady_state["b"] == pytest.approx(2)


def test_slow_decay_is_not_a_conservation_law():
    model = reference.model({"a": "b - a - d*a + d", "b": "a - b"}, {"d": 1e-9}, start={"a": 5})
    filt = jf.analyze(model, jf.ring(3))
    assert filt.conserved == [] and filt.steady_state["a"] == pytest.approx(1, rel=1e-6)


def test_a_term_that_switches_on_far_away_is_not_passed_over():
    model = reference.model({"a": "9000 - a", "b": "max(a - 5000, 0)"})
    assert jf.analyze(model, jf.ring(3), throw=False).status == jf.Status.NO_STEADY_STATE
    model = reference.model({"a": "1e6 - a", "b": "max(a - 1e5, 0)"})
    assert jf.analyze(model, jf.ring(3)).steady_state == {"a": 1e6, "b": np.inf}


@pytest.mark.parametrize("volume", [4.0, 1e-14])
def test_a_sweep_holds_a_total_that_a_volume_weighs(volume):
    rates = {"c": "(n - k*c)/V + laplacian(c)", "n": "k*c - n"}
    model = reference.model(rates, {"V": volume, "k": 2}, start={"c": 3, "n": 0})
    k = np.array([0.5, 2, 7])
    for values in ({"k": k}, {"k": k, "V": [volume]}):
        results = jf.sweep(model, jf.ring(3), values, measures=["steady_state"])
        c = results["steady_state"].sel(state="c").values.ravel()
        np.testing.assert_allclose(c, 3 * volume / (volume + k), rtol=1e-9)
