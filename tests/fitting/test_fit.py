"""`fit`, `sensitivity` and the linear `invert`."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxfilter as jf
from benchmarks.fit_problems import problems
from benchmarks.fitting import ours
from jaxfilter.errors import InputWarning
from tests import reference
from tests.warning_checks import warns_if

PATH = {"readout": "sox9", "input": "u"}
FREE = {"d_b": (0.1, 50.0), "d_w": (0.1, 50.0), "s0": (9.0, 13.0)}
SHEET = jf.grid((40, 40))
# A difference of two blurs, with no steady state unless a > 0.
BLURS = reference.model(
    {"x": "u + a - x^2 + D*laplacian(x)", "y": "x - y + E*laplacian(y)"},
    {"u": 0, "a": 0.25, "D": 1, "E": 4, "w": 1},
    {"z": "x - w*y"},
)
BLURRED = {"readout": "z", "input": "u"}
WEAK_PEAK = "the pattern would not show this wavelength"


def blurs_gain(p, wavelength):
    depth = 4 * np.sin(np.pi / wavelength) ** 2
    return (1 - p["w"] / (1 + p["E"] * depth)) / (2 * p["a"] ** 0.5 + p["D"] * depth)


def judged(model):
    """The digit network's peak wavelength and gain, and its largest growth rate, by NumPy."""
    p, wavelengths = model.params, np.geomspace(2, 200, 20_000)
    a = reference.Dense(model, np.zeros((1, 1)), np.ones((1, 1))).a
    modes = (
        a
        - 4
        * np.sin(np.pi / wavelengths)[:, None, None] ** 2
        * np.diag([0, p["d_b"], p["d_w"]])
        / p["l"] ** 2
    )
    sizes = np.abs(np.linalg.solve(modes, np.ones(3))[:, 0])
    return wavelengths[sizes.argmax()], sizes.max(), np.linalg.eigvals(modes).real.max()


@pytest.mark.parametrize(
    ("wavelength", "gain", "s0"), [(7.0, 2.0, 11), (12.5, 10.0, 10), (31.0, 1.0, 9.5)]
)
def test_wavelength_and_gain_from_stable_and_unstable_starts(
    digits, wavelength, gain, s0, tmp_path
):
    target = jf.Wavelength(wavelength, peak_gain=gain)
    with warns_if(wavelength == 31, WEAK_PEAK):
        result = jf.fit(digits.with_params(s0=s0), SHEET, target, free=FREE, margin=0.003, **PATH)
    assert result.success and result.outcomes[0].met
    jf.save_model(result.model, tmp_path / "fitted.toml")
    found, size, growth = judged(jf.load_model(tmp_path / "fitted.toml"))
    assert (found, size) == pytest.approx((wavelength, gain), rel=0.01)
    assert growth < -0.003 and result.growth_rate == pytest.approx(growth, abs=1e-4)
    assert result.outcomes[0].achieved["wavelength"] == pytest.approx(found, rel=1e-3)
    assert len(result.undetermined) == 1
    assert (np.diff(result.loss_history[np.isfinite(result.loss_history)]) <= 0).all()


def test_unreachable_targets_and_new_values_do_not_recompile(digits, caplog):
    def run(free, wavelength=60.0, margin=0.0):
        return jf.fit(
            digits,
            SHEET,
            jf.Wavelength(wavelength, peak_gain=4.0),
            free=free,
            margin=margin,
            **PATH,
        )

    narrow = {"d_b": (2.0, 3.0), "d_w": (0.9, 1.1), "s0": (10.9, 11.1)}
    result = run(narrow)
    assert not result.success and "closest" in result.message and result.at_bounds
    assert judged(result.model)[2] < 0
    with jax.log_compiles():
        unstable, strict = run(narrow | {"s0": (10.0, 10.2)}, 12.0), run(narrow, 12.0, margin=5.0)
    assert "Compiling" not in caplog.text
    assert not unstable.success and "stable" in unstable.message and unstable.growth_rate > 0
    assert not strict.success and "margin of 5" in strict.message


@pytest.mark.slow
def test_passband_edges_from_a_start_with_no_steady_state():
    free = {"a": (-1.0, 1.0), "D": (0.1, 100.0), "E": (0.1, 100.0)}
    result = jf.fit(
        BLURS.with_params(a=-0.5), jf.ring(200), jf.Passband(8, 30), free=free, **BLURRED
    )
    p = result.model.params
    level = blurs_gain(p, np.geomspace(2, 200, 5000)).max() / 2**0.5
    edges = [
        scipy.optimize.brentq(lambda w: blurs_gain(p, w) - level, *ends)
        for ends in ((2, 15), (15, 200))
    ]
    assert result.success and edges == pytest.approx([8, 30], rel=0.01)
    hopeless = jf.fit(
        BLURS, jf.ring(200), jf.Passband(8, 30), free=free | {"a": (-2.0, -1.0)}, **BLURRED
    )
    assert not hopeless.success and "No steady state" in hopeless.message


@pytest.mark.slow_except("target0-lowpass-edges0")
@pytest.mark.parametrize(
    ("target", "kind", "edges"),
    [(jf.Passband(10), "lowpass", (10, np.inf)), (jf.Passband(0, 10), "highpass", (0, 10))],
)
def test_open_ends_on_hexagons(target, kind, edges):
    tissue = jf.hexagonal((30, 30))
    result = jf.fit(
        BLURS, tissue, target, free={"D": (1e-3, 100), "E": (1, 9), "w": (0, 1)}, **BLURRED
    )
    band = jf.analyze(result.model, tissue).passband("z", "u")
    assert result.success and band.kind == kind
    np.testing.assert_allclose(band.edges, edges, rtol=0.01)


@pytest.mark.slow
def test_combined_targets_recover_hidden_parameters():
    hidden, wavelengths = (
        BLURS.params | {"D": 3.0, "E": 11.0, "a": 0.6},
        np.array([np.inf, 50, 20, 10, 5, 3]),
    )
    targets = [
        jf.GainCurve(wavelengths, -7 * blurs_gain(hidden, wavelengths), shape_only=True, weight=4),
        jf.Target(lambda filt: filt.steady_state["x"], 0.6**0.5),
        jf.MaxVariance(10.0),
    ]
    result = jf.fit(
        BLURS,
        jf.ring(200),
        targets,
        free={"a": (0.01, 5), "D": (0.1, 100), "E": (0.1, 100)},
        **BLURRED,
    )
    assert result.success and result.undetermined == []
    # The two blurs can change places, which makes a second optimum.
    optima = sorted(
        [result.params, *(other.params for other in result.alternatives if other.success)],
        key=lambda p: p["D"],
    )
    assert optima[0] == pytest.approx({"a": 0.6, "D": 3, "E": 11}, rel=0.02) or optima[
        0
    ] == pytest.approx({"a": 0.6, "D": 22 * 0.6**0.5, "E": 1.5 / 0.6**0.5}, rel=0.02)


@pytest.mark.slow
def test_sharpness_under_a_cap_on_variance():
    tissue, targets = (
        jf.ring(200),
        [jf.Wavelength(15, sharpness=0.45), jf.MaxVariance(0.05, noise=[{"x": 1.0}])],
    )
    free = {"a": (0.01, 50), "D": (0.1, 300), "E": (0.1, 100)}
    with pytest.warns(InputWarning, match=WEAK_PEAK):
        result = jf.fit(BLURS, tissue, targets, free=free, **BLURRED)
    filt = jf.analyze(result.model, tissue)
    short, long = filt.passband("z", "u").edges
    assert result.success and filt.variance("z", ["x"]).max() <= 0.0505
    assert (1 / 15) / (1 / short - 1 / long) == pytest.approx(0.45, rel=0.02)


def test_patterns_with_and_without_their_prepattern(digits):
    tissue, field = jf.grid((96, 96)), np.random.default_rng(0).normal(0, 0.01, (96, 96))
    observed = np.asarray(jf.analyze(digits.with_params(l=1.2), tissue).apply("sox9", {"u": field}))
    for target, accuracy in (
        (jf.Pattern(observed, field), 0.005),
        (jf.Pattern(900 * observed - 40), 0.03),
    ):
        result = jf.fit(digits, tissue, target, free={"l": (0.3, 6)}, **PATH)
        assert result.success and result.params["l"] == pytest.approx(1.2, rel=accuracy)


def test_undetermined_directions_name_few_parameters():
    free = {"a": (0.01, 5), "u": (0.01, 5), "D": (0.1, 9), "E": (0.1, 9)}
    level = jf.Target(lambda filt: filt.steady_state["x"], 1.5)  # x^2 = a + u
    result = jf.fit(BLURS, jf.ring(200), level, free=free)
    trade, *alone = sorted(result.undetermined, key=lambda direction: (-len(direction), *direction))
    assert alone == [{"D": 1}, {"E": 1}] and set(trade) == {"a", "u"}
    assert trade["a"] / trade["u"] == pytest.approx(-result.params["u"] / result.params["a"])


@pytest.mark.slow
def test_some_of_the_benchmarks_problems():
    with pytest.warns(InputWarning, match=WEAK_PEAK):  # for two of them
        for problem in list(problems(39))[2::12]:
            assert problem.is_solved_by(ours(problem))


def test_sensitivities_agree_with_finite_differences(plate):
    table = jf.sensitivity(plate.model, plate.tissue, **PATH)
    for name in ("l", "k2"):
        up, down = (
            plate.model.with_params({name: plate.model.params[name] * factor})
            for factor in (1 + 1e-5, 1 - 1e-5)
        )
        margins = [-jf.analyze(model, plate.tissue).growth_rate().max() for model in (up, down)]
        assert table["margin"][name] == pytest.approx(
            np.log(margins[0] / margins[1]) / 2e-5, rel=1e-4
        )
    assert table["peak_gain"]["k2"] == pytest.approx(
        np.log(judged(up)[1] / judged(down)[1]) / 2e-5, rel=1e-2
    )
    # The peak's eigenvalue goes as l^2, and the wavelength is pi / asin(sqrt(-eigenvalue) / 2).
    half = np.pi / judged(plate.model)[0]
    assert table["wavelength"]["l"] == pytest.approx(-np.tan(half) / half, rel=1e-3)
    assert all(
        list(map(abs, row.values())) == sorted(map(abs, row.values()), reverse=True)
        for row in table.values()
    )


def test_the_inverse_reports_what_cannot_be_made():
    filt = jf.analyze(BLURS, jf.ring(200))
    wave = 0.1 * np.cos(2 * np.pi * np.arange(200) / 20)
    with pytest.warns(InputWarning, match="needs a negative u"):
        result = jf.invert(filt, "z", "u", wave + 0.1)  # this filter passes nothing uniform
    reference.assert_close(result.prepattern, wave / blurs_gain(BLURS.params, 20), 1e-5)
    reference.assert_close(result.unreachable, np.full(200, 0.1), 1e-5)
    assert float(result.unreachable_share) == pytest.approx((2 / 3) ** 0.5)


@pytest.mark.parametrize(
    ("target", "free", "message"),
    [
        (jf.Wavelength(1.2), FREE, "finer than its finest mode.*from 1.45 to 80"),
        (jf.Wavelength(100.0), FREE, "longer than the tissue"),
        (jf.Passband(20, 10), FREE, "shorter wavelength first"),
        (jf.Wavelength(12.0), {"d_b": (2, 2)}, "empty"),
        (jf.Wavelength(12.0), {"d_b": ("1", "5")}, "not two finite numbers.*value is 2.5"),
        (jf.Wavelength(None), FREE, "one positive number"),
        (jf.Wavelength(12.0), {"db": (1, 2)}, "Did you mean 'd_b'"),
        (jf.Wavelength(12.0), {}, "Name the parameters"),
        (12.0, FREE, "such as jf.Wavelength"),
        (jf.Pattern(np.ones((40, 40))), FREE, "uniform"),
    ],
)
def test_bad_fits_are_refused(digits, target, free, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.fit(digits, SHEET, target, free=free, **PATH)


@pytest.mark.parametrize("option", [{"starts": 0}, {"steps": 2.5}, {"seed": -1}, {"margin": "1"}])
def test_bad_options_are_refused_by_name(digits, option):
    with pytest.raises(jf.JaxfilterError, match=next(iter(option))):
        jf.fit(digits, SHEET, jf.Wavelength(12.0), free=FREE, **option, **PATH)


@pytest.mark.slow
def test_an_answer_at_a_state_that_the_cell_never_reaches_is_not_taken():
    """From 0.4 Newton's method leaps to the upper state, while the flow falls to the lower."""
    model = reference.model({"x": "s - x*(x - 0.9)*(x - 1.5)"}, {"s": 0.02}, start={"x": 0.4})
    target = jf.Target(lambda filt: filt.steady_state["x"], 1.54)
    options = {"free": {"s": (0.01, 0.1)}, "starts": 2, "steps": 40}
    assert jf.fit(model, jf.ring(2), target, steady="nearest", **options).success
    assert not jf.fit(model, jf.ring(2), target, **options).success
