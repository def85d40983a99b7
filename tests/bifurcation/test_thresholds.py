"""The thresholds that `onset` finds, against closed forms and scans."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxfilter as jf
from tests import reference
from tests.cells import random_cell
from tests.reference import assert_close

BRUSSELATOR = jf.load_model("brusselator")
WAVES = jf.continuum([0, 0.1, 3])
CRITICAL_D = (2 / (3**0.5 - 1)) ** 2


def test_the_brusselator_between_three_wavenumbers():
    onset = jf.onset(BRUSSELATOR, WAVES, "D", (1, 50))
    assert (onset.kind, onset.frequency) == ("turing", 0)
    assert_close(onset.value, CRITICAL_D, 1e-12)
    assert_close(onset.wavelength, 2 * np.pi * CRITICAL_D**0.25 / 2**0.5, 1e-6)
    assert repr(onset) == "turing onset at D = 7.464102, wavelength 7.344"
    assert_close(onset.model.start["v"], 1.5)
    assert onset.model.params["D"] == onset.value


def test_downward_and_in_single_precision(float32):
    onset = jf.onset(BRUSSELATOR, WAVES, "a", (5, 1))
    assert onset.kind == "turing" and onset.supercritical
    assert_close(onset.value, (3**0.5 - 1) * 7**0.5, 2e-5)


@pytest.mark.slow
def test_a_curve_its_kinds_and_its_gaps():
    a = np.linspace(0.3, 4, 12)
    with pytest.warns(UserWarning, match="1 of 12 thresholds are NaN. With a = 4.*no threshold"):
        curve = jf.onset(BRUSSELATOR, WAVES, "b", (0.5, 6), along={"a": a})
    turing, hopf = (1 + a / 7**0.5) ** 2, 1 + a**2
    assert_close(curve.value[:-1], np.minimum(turing, hopf)[:-1], 1e-12)
    assert list(curve.kind) == [*np.where(turing < hopf, "turing", "hopf")[:-1], "none"]
    assert_close(curve.frequency[0], a[0])
    assert np.isnan(curve.value[-1]) and curve[3].model.params["a"] == a[3]
    assert curve.supercritical.tolist() == [True] * 11 + [False]
    ax = jf.plot.threshold(curve)
    assert [line.get_label() for line in ax.lines] == ["turing onset", "hopf onset"]
    ax.set(xlabel="b", ylabel="a")
    assert_close(jf.plot.threshold(curve, ax=ax).lines[-1].get_ydata(), a)


@pytest.mark.slow
def test_derivatives():
    def numbers(a):
        onset = jf.onset(BRUSSELATOR.with_params(a=a), WAVES, "b", (0.5, 50))
        return onset.value, onset.frequency, onset.wavelength

    value, frequency, wavelength = jax.jit(jax.vmap(jax.jacrev(numbers)))(np.array([2.0, 0.5]))
    assert_close(value, [2 * (1 + 2 / 7**0.5) / 7**0.5, 1.0])
    assert_close(frequency, [0, 1.0])
    assert_close(wavelength, [-np.pi * 7**0.25 / 2**1.5, 0], 1e-6)


@pytest.mark.parametrize("tissue", [jf.ring(9), jf.line(14, "fixed"), jf.grid((300, 400))], ids=str)
def test_a_lattice_uses_its_own_modes(tissue):
    q = -tissue.eigenvalues[tissue.eigenvalues < 0]
    each = 1 + q + 4 / 7 + 4 / (7 * q)  # where the determinant of each mode vanishes
    onset = jf.onset(BRUSSELATOR, tissue, "b", (0.5, 4.9))
    assert_close(onset.value, each.min(), 1e-12)
    assert_close(onset.wavelength, tissue.wavelengths[tissue.eigenvalues < 0][each.argmin()], 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("states", "seed"), [(4, 0), (4, 1), (10, 0)])
def test_random_cells_against_a_scan(states, seed):
    model, tissue = random_cell(states, seed), jf.ring(6)
    onset = jf.onset(model, tissue, "D", (1, -60))

    def rate(value):
        return np.max(jf.analyze(model.with_params(D=value), tissue).growth_rate())

    assert all(rate(value) < 0 for value in np.linspace(1, onset.value * (1 - 1e-9), 20))
    assert rate(onset.value * (1 + 1e-9)) > 0


@pytest.mark.parametrize("tissue", [WAVES, jf.ring(400)], ids=str)
def test_a_narrow_window_behind_a_slow_state(tissue):
    equations = {
        "u": "2 - (b + 1)*u + u^2*v + laplacian(u)",
        "v": "b*u - u^2*v + 4*laplacian(v)",
        "slow": "1e-7*(u - slow)",
    }
    q = 1.0 if tissue is WAVES else -tissue.eigenvalues[1:]
    least = float(np.min(2 + q + 1 / q))
    model = reference.model(
        equations, {"p": 0}, {"b": f"{least!r} + 1e-10 - (p - 0.37)^2"}, {"u": 2, "v": 2}
    )
    assert jf.onset(model, tissue, "p", (-1, 2)).value == pytest.approx(0.37 - 1e-5, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1.0, 1e-4])
@pytest.mark.parametrize("tissue", [jf.ring(5), jf.line(3, "fixed")], ids=str)
def test_no_fold_is_passed(tissue, width):
    def fold(width):
        model = reference.model({"x": "p + w*x - x^3 + laplacian(x)"}, {"p": 0, "w": 1})
        return jf.onset(model.with_params(w=width).with_start(x=-2), tissue, "p", (-3, 5))

    onset = fold(width)
    assert (onset.kind, onset.wavelength, onset.supercritical) == ("fold", np.inf, False)
    assert float(onset.value) == pytest.approx(2 * (width / 3) ** 1.5, rel=1e-9)
    with pytest.raises(jf.JaxfilterError, match="fold"):
        onset.amplitude("x", 1.0)
    if width == 1 and tissue == jf.ring(5):
        assert_close(jax.grad(lambda w: fold(w).value)(1.0), 3**-0.5, 1e-5)


def test_chemotaxis():
    onset = jf.onset(jf.load_model("keller-segel"), WAVES, "c", (0, 1e6))
    assert_close(onset.value, 2 * (1 + 0.1**0.5) ** 2, 1e-12)


def test_a_conserved_total_sets_in_at_the_longest_wave():
    model = reference.model(
        {"u": "v - u/(1 + u^2) + 0.02*laplacian(u)", "v": "u/(1 + u^2) - v + D*laplacian(v)"},
        {"D": 1},
        start={"u": 2, "v": 0.4},
    )
    onset = jf.onset(model, WAVES, "D", (0.02, 5))
    assert_close(onset.value, 0.02 * 25 / 3, 1e-9)
    assert onset.kind == "turing" and onset.wavelength > 1e4


def test_advection_makes_waves():
    model = reference.model(
        {"u": "u - 2*v + laplacian(u) - u^3", "v": "2*u - 2*v + laplacian(v) - V*ddx(v)"},
        {"V": 0},
        start={"u": 0, "v": 0},
    )

    def root(k, speed):
        roots = np.linalg.eigvals([[1 - k**2, -2], [2, -2 - k**2 - 1j * speed * k]])
        return roots[roots.real.argmax()]

    def best(speed):
        return scipy.optimize.minimize_scalar(lambda k: -root(k, speed).real, (0.3, 0.6), tol=1e-10)

    speed = scipy.optimize.brentq(lambda v: best(v).fun, 3, 20, xtol=1e-13)
    onset = jf.onset(model, WAVES, "V", (0, 20))
    assert onset.kind == "wave"
    assert_close(onset.value, speed, 1e-10)
    assert_close(onset.frequency, abs(root(best(speed).x, speed).imag), 1e-6)


def test_messages():
    def find(*given, tissue=WAVES, model=BRUSSELATOR, **options):
        return jf.onset(model, tissue, *given, **options)

    with pytest.raises(jf.UnstableError, match="unstable at the first end, D = 50"):
        find("D", (50, 1))
    assert find("D", (50, 1), throw=False).kind == "unstable"
    assert np.isnan(find("D", (1, 2), throw=False).value)
    ending = reference.model({"x": "sqrt(1 - p) - x"}, {"p": 0})
    stepped = reference.model({"x": "1 + floor(p) - x"}, {"p": 0})
    large = jf.graph(np.ones((4, 4)), modes=False)
    for message, call in {
        "no threshold.*D = 1 to 2": lambda: find("D", (1, 2)),
        "Did you mean 'D'": lambda: find("d", (1, 2)),
        "two different": lambda: find("D", (1, 1)),
        "finite numbers": lambda: find("D", (1, np.inf)),
        "as in .1, 50., not 5": lambda: find("D", 5),
        "second parameter": lambda: find("D", (1, 50), along={"D": [1, 2]}),
        "modes=True": lambda: find("D", (1, 50), tissue=large),
        "No steady state": lambda: find("p", (2, 0), model=ending),
        "up to p = 1, and cannot be followed": lambda: find("p", (0, 3), model=stepped),
    }.items():
        with pytest.raises(jf.JaxfilterError, match=message):
            call()


@pytest.mark.parametrize("tissue", [WAVES, jf.ring(30)], ids=str)
def test_a_reporter_that_diffuses_makes_no_wave(tissue):
    equations = {"w": "u - w + 7*laplacian(w)", "u": "2 - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"}
    onset = jf.onset(reference.model(equations, {"b": 1}), tissue, "b", (1, 9))
    assert (onset.kind, onset.wavelength) == ("hopf", np.inf)
    assert_close(onset.value, 5)
