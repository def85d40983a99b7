"""The errors that `analyze` and a filter raise."""

import numpy as np
import pytest

import jaxfilter as jf
from tests import reference
from tests.cells import MIXED

ONES = np.ones((40, 40))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.gain("sox", "u"), "Did you mean 'sox9'"),
        (lambda f: f.gain("sox9", "k_2"), "Did you mean 'k2'"),
        (lambda f: f.gain("sox9", ["u", "k2"]), "one input, not a list"),
        (lambda f: f.gain("sox9", {"u": np.nan}), "finite"),
        (lambda f: f.variance("sox9", []), "No input"),
        (lambda f: f.variance("sox9", ["u"], correlation_time=0), "positive"),
        (
            lambda f: f.apply("sox9", {"u": ONES[1:]}),
            r"shape \(39, 40\), but the tissue has shape \(40, 40\)",
        ),
        (
            lambda f: f.apply("sox9", {"u": np.where(np.eye(40, k=39), np.nan, 1)}),
            r"NaN.*\(0, 39\)",
        ),
        (lambda f: f.apply("sox9", {"u": ONES * 1j}), "real numbers"),
        (lambda f: f.apply("sox9", ONES), "by the name"),
        (lambda f: f.apply("sox9", {"u": [ONES] * 2, "k2": [ONES] * 3}), "batch axes"),
        (lambda f: f.correlation("sox9", ["u"], cell=(40, 0)), "no cell"),
        (lambda f: jf.analyze("sox9-bmp-wnt", f.tissue), "load_model"),
        (lambda f: jf.analyze(f.model, (40, 40)), "Expected a tissue"),
        (lambda f: jf.analyze(MIXED, jf.continuum([1.0])), "needs neighbours"),
        (
            lambda f: jf.analyze(f.model, jf.per_signal(f.tissue, {"bnp": f.tissue})),
            "Did you mean 'bmp'",
        ),
        (lambda f: jf.analyze(MIXED, jf.ring(7)).variance("seen", ["k"]), "infinite variance"),
    ],
)
def test_bad_calls_name_their_cause(plate, call, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        call(plate)


@pytest.mark.parametrize(
    "call",
    [
        lambda f: f.gain("sox9", "u"),
        lambda f: f.variance("sox9", ["u"]),
        lambda f: f.passband("sox9", "u").peak_gain,
        lambda f: f.apply("sox9", {"u": ONES}),
    ],
)
def test_an_unstable_filter_names_its_fastest_mode(plate, call):
    model = plate.model.with_params(s0=10)
    filt = jf.analyze(model, plate.tissue)
    assert filt.status == jf.Status.UNSTABLE and "unstable" in repr(filt)
    wavelength = filt.wavelengths.flat[np.argmax(filt.growth_rate())]
    with pytest.raises(
        jf.UnstableError, match=f"wavelength {wavelength:.4g} and grows at rate 0.3782"
    ):
        call(filt)
    assert not np.isfinite(call(jf.analyze(model, plate.tissue, throw=False))).any()


@pytest.mark.parametrize(
    ("equation", "start", "status", "message"),
    [
        ("1 + x^2", 1, jf.Status.NO_STEADY_STATE, "No steady state"),
        ("exp(-x)", 1, jf.Status.NO_STEADY_STATE, "No steady state"),
        ("-sqrt(x)", 0, jf.Status.NOT_DIFFERENTIABLE, "no finite slope"),
    ],
)
def test_no_usable_steady_state(equation, start, status, message):
    model = reference.model({"x": equation}, start={"x": start})
    with pytest.raises(jf.SteadyStateError, match=message):
        jf.analyze(model, jf.ring(3))
    assert jf.analyze(model, jf.ring(3), throw=False).status == status


def test_an_input_with_no_finite_slope():
    filt = jf.analyze(reference.model({"x": "1 + sqrt(u) - x"}, {"u": 0}), jf.ring(3))
    with pytest.raises(jf.SteadyStateError, match="no finite slope by u"):
        filt.gain("x", "u")


def test_a_zero_decay_rate_is_not_stable_by_rounding():
    model = reference.model({"a": "0.3*b - 0.7*a - d*a", "b": "0.7*a - 0.3*b"}, {"d": 0.0})
    filt = jf.analyze(model, jf.ring(3))
    with pytest.raises(jf.UnstableError, match="is a decay rate zero"):
        filt.gain("a", "a")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, u: jf.solve(f.model, f.tissue, u), "by the name of their input"),
        (lambda f, u: jf.simulate(f.model, f.tissue, u, times=[1]), "by the name of their input"),
        (lambda f, u: jf.simulate(f.model, f.tissue, times=[1], initial=u), "by its state"),
        (lambda f, u: jf.simulate(f.model, f.tissue, times=[1], seed=-1), "seed"),
        (lambda f, u: jf.invert(f.model, "sox9", "u", u), "Expected a filter"),
        (lambda f, u: f.apply("sox9", {"u": u}, tolerance=-1), "tolerance"),
        (lambda f, u: jf.sweep(f.model, f.tissue, {"k2": [1]}, devices=2), "list of devices"),
        (lambda f, u: jf.steady_states(f.model, f.tissue, starts=0), "number of starts"),
        (lambda f, u: jf.samples({"k2": (1, 2)}, 0.5), "number of samples"),
    ],
)
def test_arguments_of_the_wrong_kind(plate, call, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        call(plate, np.zeros(plate.tissue.shape))
