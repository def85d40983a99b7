"""jit, vmap, grad and lowering."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from tests import reference
from tests.cells import MIXED, random_cell

FIELD = np.random.default_rng(0).normal(size=(6, 5))


def job(model, tissue, readout, input, noisy):
    filt = jf.analyze(model, tissue, throw=False)
    band = filt.passband(readout, input)
    results = (
        filt.gain(readout, input).real,
        filt.variance(noisy, [input]),
        filt.growth_rate(),
        filt.apply(readout, {input: FIELD}),
        jnp.full(FIELD.shape, band.peak_gain),
        jnp.full(FIELD.shape, band.edges[0]),
    )
    return jnp.stack([(result * FIELD).sum() for result in results])


CASES = {
    "reduced": (
        jf.load_model("sox9-bmp-wnt"),
        jf.grid((6, 5), ("no-flux", "fixed")),
        "sox9",
        "u",
        "bmp",
        "k2",
    ),
    "general": (random_cell(9, 0), jf.grid((6, 5)), "y", "u", "x0", "k"),
    "complex": (MIXED, jf.lattice((6, 5), {(0, 1): 1.0, (1, 0): 0.5}), "seen", "k", "y", "k"),
}


@pytest.mark.slow_except("reduced")
@pytest.mark.parametrize("case", CASES)
def test_gradients_agree_with_finite_differences(case):
    model, tissue, *names, varied = CASES[case]
    value, step = model.params[varied], 1e-5

    def run(value):
        return job(model.with_params({varied: value}), tissue, *names)

    results, pull = jax.vjp(run, value)
    gradient = [pull(row)[0] for row in np.eye(len(results))]
    np.testing.assert_allclose(
        gradient, (run(value + step) - run(value - step)) / (2 * step), rtol=2e-6, atol=1e-8
    )


def test_second_derivatives_of_the_steady_state():
    model = reference.model({"x": "a - x^3"}, {"a": 8.0})

    def state(a):
        return jf.analyze(model.with_params(a=a), jf.ring(3)).steady_state["x"]

    assert jax.hessian(state)(8.0) == pytest.approx(-2 / 9 * 8 ** (-5 / 3))


def test_the_whole_job_lowers_for_cuda_without_the_host():
    model, *arguments, _ = CASES["reduced"]
    whole = jax.jit(jax.value_and_grad(lambda model: job(model, *arguments).sum()))
    text = whole.trace(model).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.fft" in text
    assert not re.findall(r"custom_call|callback|lapack|hybrid", text)


@pytest.mark.slow
def test_the_general_path_lowers_for_cuda():
    model, *arguments, _ = CASES["general"]
    whole = jax.jit(jax.value_and_grad(lambda model: job(model, *arguments).sum()))
    assert "lapack" not in whole.trace(model).lower(lowering_platforms=("cuda",)).as_text()


def test_one_bad_point_spoils_neither_values_nor_gradients():
    model = reference.model({"x": "a - sqrt(b)*x^2 + c*neighbor_mean(x)"}, {"a": 1, "b": 1, "c": 0})
    b, c = np.array([1.0, -1.0, 1.0]), np.array([0.0, 0.0, -10.0])

    def gains(a):
        def one(b, c):
            filt = jf.analyze(model.with_params(a=a, b=b, c=c), jf.ring(4), throw=False)
            return filt.gain("x", "a")[0], (filt.status, filt.variance("x", ["a"]))

        values, extra = jax.vmap(one)(b, c)
        return jnp.nansum(values), (values, *extra)

    gradient, (values, status, variance) = jax.jit(jax.grad(gains, has_aux=True))(1.0)
    assert list(status) == [jf.Status.OK, jf.Status.NO_STEADY_STATE, jf.Status.UNSTABLE]
    np.testing.assert_allclose(values, [0.5, np.nan, np.nan])
    np.testing.assert_array_equal(variance[1:], [[np.nan] * 4, [np.nan, np.nan, np.inf, np.nan]])
    assert gradient == pytest.approx(-0.25)


def test_new_values_do_not_recompile(plate, caplog):
    def run(model):
        filt = jf.analyze(model, jf.grid((40, 40)))
        return filt.gain("sox9", "u"), filt.apply("sox9", {"u": np.ones((40, 40))})

    run(plate.model)
    with jax.log_compiles():
        for value in (2, 1.9, np.float32(1.8), jnp.float64(1.6)):
            caplog.clear()
            run(jf.load_model("sox9-bmp-wnt").with_params(l=value))
            assert "Compiling" not in caplog.text


def test_models_tissues_and_filters_cross_jit(plate):
    filt = jax.jit(jf.analyze)(plate.model, plate.tissue)
    band = jax.jit(lambda filt: filt.passband("sox9", "u"))(filt)
    assert (band.kind, float(band.peak_gain)) == ("bandpass", pytest.approx(4.882452))
    with pytest.raises(AttributeError):
        filt.tissue.spacing = 2


def test_an_unstable_filter_raises_under_jit_and_grad():
    model = reference.model({"x": "1 - x - c*neighbor_mean(x)"}, {"c": 0})

    def gain(c):
        return jf.analyze(model.with_params(c=c), jf.ring(4)).gain("x", "x").sum()

    with pytest.raises(Exception, match="unstable"):
        jax.jit(gain)(3.0).block_until_ready()
    with pytest.raises(jf.UnstableError, match="wavelength 2 and grows at rate 2"):
        jax.grad(gain)(3.0)
