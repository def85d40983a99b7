"""Derivatives match differences, also at exponents of 0 and 1 and at states of 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from tests import reference
from tests.cells import random_cell
from tests.invariance.corpus import CASES, Units, written

RING = jf.ring(64)
POWERS = reference.model(
    {
        "x": "3*x^g/(1 + y) - x^n + u + laplacian(x)",
        "y": "hill(z, 1, m) + 0.1*z^m + x/4 - y",
        "z": "-z",
    },
    {"g": 0.0, "n": 1.0, "m": 1.5, "u": 0.2},
)


def assert_matches_differences(function, at, step=1e-5):
    function, at = jax.jit(function), np.asarray(at, float)
    differences = [
        (function(at + d) - function(at - d)) / (2 * step) for d in np.eye(len(at)) * step
    ]
    expected = np.moveaxis(np.array(differences), 0, -1)
    found = jax.jit(jax.jacrev(function))(at)
    np.testing.assert_allclose(found, expected, 1e-5, 1e-7 * np.abs(expected).max())


def filter_of(model, names, values):
    changed = model.with_params(dict(zip(names, values, strict=True)))
    return jf.analyze(changed, RING, throw=False, steady="nearest")


@pytest.mark.slow_except("brusselator")
@pytest.mark.parametrize("name", ["brusselator", "polarity", "epidemic"])
def test_the_corpus(name):
    case = CASES[name]
    model = written(name, Units.none(case))

    def results(values):
        filt = filter_of(model, case.params, values)
        modes = filt.gain(case.readout, case.input), filt.variance(case.readout, [case.input])
        return jnp.r_[filt.steady_state[case.readout], filt.growth_rate()[3], [m[3] for m in modes]]

    assert_matches_differences(results, list(case.params.values()))


@pytest.mark.slow
def test_exponents_of_zero_and_one_and_a_state_of_zero():
    def gain(values):
        return filter_of(POWERS, "gnm", values).gain("x", "u")[0]

    assert_matches_differences(lambda v: jnp.r_[gain(v), jax.grad(gain)(v)], [0, 1, 1.5])


@pytest.mark.slow
def test_a_sensitivity_beside_a_state_of_zero():
    model = reference.model(
        {"x": "-x", "y": "b + hill(x, 1, n) - g*y + laplacian(y)"}, {"n": 1.5, "b": 1, "g": 2}
    )
    found = jf.sensitivity(model, jf.ring(8), readout="y", input="b")
    assert found["peak_gain"] == pytest.approx({"g": -1, "n": 0, "b": 0})
    rough = reference.model({"y": "b + sqrt(s) - y + laplacian(y)"}, {"b": 1, "s": 0})
    found = jf.sensitivity(rough, jf.ring(8), readout="y", input="b")
    assert found["peak_gain"] == {"b": 0, "s": 0}


@pytest.mark.slow
def test_the_second_derivative_of_an_edge():
    model = reference.model({"c": "u - c + D*laplacian(c)"}, {"u": 1, "D": 2})

    def edge(spread):
        return filter_of(model, "D", [spread]).passband("c", "u").edges[0]

    exact = jax.hessian(lambda spread: 2 * jnp.pi / jnp.arccos(1 - (2**0.5 - 1) / (2 * spread)))
    assert jax.jit(jax.hessian(edge))(2.0) == pytest.approx(float(exact(2.0)), 1e-5)


@pytest.mark.slow
def test_float32_under_a_transformation(float32):
    """The root is searched for in float64 there too. What float32 cannot hold has a status."""
    toggle = {
        "u": "c*3*c^4/(c^4 + v^4) - u + laplacian(u)",
        "v": "c*2.8*c^4/(c^4 + u^4) - v",
    }
    model = reference.model(toggle, {"c": 1}, start={"u": 0, "v": 0})

    @jax.jit
    def state(unit):
        filt = jf.analyze(model.with_params(c=unit), jf.ring(4), throw=False)
        return filt.steady_state["u"] / unit, filt.status

    values, status = jax.vmap(state)(jnp.array([1, 1e-3, 1e-12]))
    assert values.dtype == np.float32 and status.tolist() == [0, 0, jf.Status.NOT_DIFFERENTIABLE]
    np.testing.assert_allclose(values, 2.9999959, 1e-6)
    assert jax.grad(lambda unit: state(unit)[0] * unit)(0.5) == pytest.approx(3, 1e-4)

    large = random_cell(14, 0)  # whose search calls LAPACK
    first = jax.jit(lambda u: jf.analyze(large.with_params(u=u), RING).steady_state["x0"])
    expected = float(jf.analyze(large, RING).steady_state["x0"])
    np.testing.assert_allclose(jax.vmap(first)(jnp.full(2, 0.3)), expected, 1e-6)

    def threshold(a):
        changed = jf.load_model("brusselator").with_params(a=a)
        return jf.onset(changed, jf.continuum([0, 1e4]), "D", (1, 50)).value

    value, slope = jax.jit(jax.value_and_grad(threshold))(2.0)  # (a / (sqrt(b) - 1))^2, at b = 3
    np.testing.assert_allclose([value, slope], 4 / (3**0.5 - 1) ** 2, 1e-4)


@pytest.mark.slow
def test_a_hill_term_that_is_written_out_in_float32(float32):
    """The square of its denominator is out of range. At x = K its slope is n / 4K."""
    model = reference.model(
        {"x": "s - x + laplacian(x)", "y": "x^n/(K^n + x^n) - y"}, {"s": 1, "K": 1, "n": 4}
    )

    def state(s, half):
        return jf.analyze(model.with_params(s=s, K=half), RING).steady_state["y"]

    for half in (9e4, 1e-6):
        assert jax.grad(state)(half, half) * half == pytest.approx(1, 1e-4)
    for half, n in ((300, 8), (500, 16)):
        given = model.with_params(K=half, n=n), RING, {"s": [half]}
        found = jf.sweep(*given, readout="y", input="s", measures=["peak_gain"])
        assert found.peak_gain.item() == pytest.approx(n / 4 / half, 1e-4)
