"""Fits with Optax's optimizers, and bounded and nonlinear inversion."""

import jax
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxfilter as jf
from jaxfilter.errors import InputWarning
from tests import reference
from tests.fitting.test_fit import BLURRED, BLURS, FREE, PATH, SHEET, WEAK_PEAK, blurs_gain, judged
from tests.warning_checks import warns_if

GRADIENT = 17.5 * np.exp(-np.abs(np.arange(-10, 11)) / 7)
# Its steady state under a field u solves u = x^2 - laplacian(x).
SQUARE = reference.model({"x": "u - x^2 + laplacian(x)"}, {"u": 1.0})


@pytest.mark.slow
def test_lbfgs_from_an_unstable_start(digits):
    target = jf.Wavelength(12.5, peak_gain=10.0)
    start = digits.with_params(s0=10)
    with pytest.warns(InputWarning, match=WEAK_PEAK):
        result = jf.fit(start, SHEET, target, **PATH, free=FREE, optimizer=optax.lbfgs())
    wavelength, gain, growth = judged(result.model)
    assert result.success and growth < 0
    np.testing.assert_allclose([wavelength, gain], [12.5, 10], rtol=0.01)
    assert result.loss_history[0] == np.inf and result.loss_history[-1] < 1e-4


def test_adam_moves_the_steady_state_and_reports_what_is_out_of_reach():
    wavelengths, adam = np.array([3.0, 6, 12, 24]), optax.adam(0.03)
    target = jf.GainCurve(wavelengths, blurs_gain(BLURS.params | {"a": 2, "E": 9}, wavelengths))

    def fitted(most):
        free = {"a": (0.1, most), "E": (1, 20)}
        return jf.fit(BLURS, jf.ring(48), target, **BLURRED, free=free, optimizer=adam, starts=2)

    result = fitted(5)
    assert result.success
    np.testing.assert_allclose(list(result.params.values()), [2, 9], rtol=0.03)
    result = fitted(0.5)
    assert not result.success and result.params["a"] == pytest.approx(0.5, rel=1e-3)


def test_many_parameters_get_reverse_gradients_by_default():
    names = [f"c{i}" for i in range(40)]
    model = reference.model(
        {"x": f"{' + '.join(names)} - x + laplacian(x)"}, dict.fromkeys(names, 1)
    )
    wanted = np.linspace(0.5, 3, 40)

    @jax.custom_vjp  # forward derivatives cannot pass this
    def reverse_only(x):
        return x

    reverse_only.defvjp(lambda x: (x, None), lambda _, slope: (slope,))

    def values(filt):
        return reverse_only(jax.numpy.stack([filt.model.params[name] for name in names]))

    result = jf.fit(model, jf.ring(4), jf.Target(values, wanted), free=dict.fromkeys(names, (0, 5)))
    assert result.success
    np.testing.assert_allclose(list(result.params.values()), wanted, atol=0.01)


@pytest.mark.slow
def test_the_notch_gradient_is_recovered_where_the_linear_answer_fails(notch):
    filt = jf.analyze(notch.with_params(beta_D=GRADIENT.mean()), jf.ring(21))

    def made(field):
        return jf.solve(filt.model, filt.tissue, {"beta_D": field}, throw=False).state["R"]

    def error(field):
        return np.linalg.norm(made(field) - wanted) / np.linalg.norm(wanted)

    wanted = made(GRADIENT)
    found = jf.invert(filt, "R", "beta_D", wanted, nonlinear=True, bounds=(0, 20), steps=60)
    assert found.prepattern.min() >= 0 and found.prepattern.max() <= 20
    np.testing.assert_allclose(found.pattern, made(found.prepattern), rtol=1e-7)
    assert error(found.prepattern) < 0.04
    with pytest.warns(InputWarning, match="needs a negative beta_D"):
        linear = jf.invert(filt, "R", "beta_D", wanted)
    assert not error(linear.prepattern) < 0.5


@pytest.mark.slow_except("bounds1")
@pytest.mark.parametrize("bounds", [None, (0.5, 2.0), (0.5, np.inf), (-np.inf, 2.0)])
def test_a_bounded_prepattern_against_scipy(bounds):
    def lap(x):
        return np.roll(x, 1) + np.roll(x, -1) - 2 * x

    def made(u):
        return scipy.optimize.fsolve(lambda x: u - x**2 + lap(x), np.ones(8), xtol=1e-12)

    wanted = 1.1 + 0.45 * np.cos(np.pi * np.arange(8) / 4)
    expected = scipy.optimize.least_squares(
        lambda u: made(u) - wanted, np.ones(8), "3-point", bounds or (-np.inf, np.inf), gtol=1e-12
    )
    filt = jf.analyze(SQUARE, jf.ring(8))
    with warns_if(bounds == (0.5, 2.0), "misses 27% of the wanted pattern"):
        found = jf.invert(
            filt, "x", "u", wanted, nonlinear=True, bounds=bounds, regularization=1e-6
        )
    np.testing.assert_allclose(found.pattern, made(expected.x), atol=1e-4)
    np.testing.assert_allclose(found.prepattern, expected.x, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": optax.adam(0.1)}, "Add nonlinear=True"),
        ({"bounds": (0, np.ones(3))}, r"a field of shape \(8,\)"),
        ({"nonlinear": True, "bounds": (2, 1)}, "low below high"),
        ({"nonlinear": True, "optimizer": "adam"}, "optax.adam"),
        ({"nonlinear": True, "bounds": (-9, -8)}, "include its uniform value, 1"),
    ],
)
def test_bad_inversions(options, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.invert(jf.analyze(SQUARE, jf.ring(8)), "x", "u", np.full(8, 1.2), **options)


@pytest.mark.slow
def test_reverse_gradients_far_from_the_homogeneous_state(notch):
    model = notch.with_params(beta_D=GRADIENT.mean())

    @jax.jit
    def band(field):
        return jf.solve(model, jf.ring(21), {"beta_D": field}, throw=False).state["R"][5]

    differences = [(band(GRADIENT + h) - band(GRADIENT - h)) / 2e-5 for h in 1e-5 * np.eye(21)]
    np.testing.assert_allclose(jax.grad(band)(GRADIENT), differences, atol=1e-6)
