"""Values from a separate NumPy and SciPy calculation of the paper's equations, and closed forms."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from tests.reference import assert_close

STATES = ("sox9", "bmp", "wnt")


def assert_printed(actual, printed, decimals=6):
    np.testing.assert_allclose(np.asarray(actual), printed, rtol=0, atol=0.51 * 10.0**-decimals)


def test_digits(plate, digits):
    assert_printed(list(plate.steady_state.values()), [10.175289, 7.212902, 7.773827])
    assert_printed(plate.growth_rate().max(), -0.01087392, 8)
    turing = jf.analyze(digits.with_params(s0=10), plate.tissue)
    assert_printed(turing.growth_rate().max(), 0.37824, 5)
    assert plate.stable and not turing.stable
    gain = np.array([plate.gain(name, "u") for name in STATES])
    shared = np.array([plate.variance(name, ["u"]) for name in STATES])
    apart = np.array([plate.variance(name, STATES) for name in STATES])
    assert_printed(gain[:, 0, 0], [0.190824, 6.965906, 7.576541])
    assert_printed(gain[:, 0, 7], [-4.882452, 24.688415, 35.650784])
    assert_printed(shared[:, 0, 0], [0.238054, 1.876086, 2.323642])
    assert_printed(shared[:, 0, 7], [0.383510, 3.477182, 7.155511])
    assert_printed(apart[:, 0, 0], [1.129568, 52.372678, 65.759764])
    assert_printed(apart[:, 0, 7], [3.861015, 67.830997, 142.102856])
    assert_printed(np.abs(gain[1:]).max(axis=(1, 2)), [26.50, 36.98], 2)
    assert_printed(apart.max(), 160.1, 1)
    assert_printed(shared[0].max(), 0.3835, 4)
    band = plate.passband("sox9", "u")
    assert (band.kind, float(band.peak_wavelength)) == ("bandpass", pytest.approx(80 / 7))


def test_digits_with_the_laplacian_divided_by_four(digits, plate):
    gain = np.abs(jf.analyze(digits.with_params(l=3.4), plate.tissue).gain("sox9", "u"))
    assert sorted(np.unravel_index(gain.argmax(), gain.shape)) == [3, 14]


NOTCH = {
    "notch-mi": [
        [9.331347, 0.231347, 0.046602],
        [-9.733838, 0.266162, 0.010006],
        [-3.242890, 0.098008, -0.071875],
    ],
    "notch-limi": [
        [9.521592, 0.226249, 0.046407],
        [-9.642195, 0.253226, 0.009891],
        [-3.491887, 0.101358, -0.075617],
    ],
    "notch-slimi": [[9.331356, 0.231347], [-9.733836, 0.266162], [-3.242897, 0.098008]],
}


@pytest.mark.parametrize("name", NOTCH)
def test_notch(name):
    filt = jf.analyze(jf.load_model(name), jf.ring(20))
    gains = np.array([filt.gain(state, "beta_D") for state in filt.model.states])
    assert_printed([list(filt.steady_state.values()), gains[:, 0], gains[:, 10]], NOTCH[name])


def test_notch_noise(notch):
    filt = jf.analyze(notch, jf.ring(20))
    assert_printed(filt.variance("N", [{"N": 1, "D": 1}])[10], 0.02902776, 8)
    assert_printed(filt.variance("N", ["N", "D"])[10], 3.18581811, 8)


def test_fgf():
    filt = jf.analyze(jf.load_model("sox9-bmp-wnt-fgf"), jf.hexagonal((32, 32)))
    assert_printed(list(filt.steady_state.values()), [0.1, -0.677519, 38.941090, 13.084031])
    background, source = (
        [filt.gain(s, u)[0, 1] for s in filt.model.states] for u in ("u", "u_fgf")
    )
    assert_printed(background, [0, -2.034112, 14.265700, 6.022290])
    assert_printed(source, [0.335322, -1.063356, 5.809474, 2.424606])
    assert_printed(filt.passband("sox9", "u").peak_wavelength, 27.713, 3)
    averaged = jf.analyze(filt.model.with_params(l=4 * 6**0.5), filt.tissue)
    assert_printed(averaged.passband("sox9", "u").peak_wavelength, 9.24, 2)


def test_autoregulation_closed_forms():
    p = {
        "alpha_m": 1.3,
        "alpha_p": 0.6,
        "gamma_m": 2.0,
        "gamma_p": 0.7,
        "F_u": 1.7,
        "F_p": 0.3,
        "F_v": -0.8,
    }
    filt = jf.analyze(jf.load_model("autoregulation").with_params(p), jf.ring(20))
    alpha, gamma, mean = 1.3 * 0.6, 2.0 * 0.7, np.cos(2 * np.pi * np.arange(20) / 20)
    gain = alpha / gamma * 1.7 / (1 - alpha / gamma * (0.3 - 0.8 * mean))
    assert_close(filt.gain("p", "u"), gain, 1e-13)
    assert_close(filt.variance("p", ["u"]), alpha * 1.7 / (2 * 2.7) * gain, 1e-13)


@pytest.mark.slow
def test_mutual_inactivation_closed_forms_and_stability(notch):
    names = ["beta_N", "beta_D", "gamma", "gamma_R", "k_c", "k_t"]
    draws = 10 ** np.random.default_rng(0).uniform(-1.5, 1.5, (6, 500))

    def one(values):
        filt = jf.analyze(
            notch.with_params(dict(zip(names, values, strict=True))), jf.ring(20), throw=False
        )
        return filt.stable, filt.steady_state, filt.gain("R", "beta_D")

    stable, state, gain = jax.tree.map(np.asarray, jax.jit(jax.vmap(one, 1, -1))(draws))
    assert stable.all()
    beta_n, beta_d, gamma, gamma_r, kc, kt = draws
    k = kc * kt / (kc + kt)
    b = (beta_n - beta_d) / k - gamma**2
    root = np.sqrt(b**2 + 4 * gamma**2 * beta_n / k)
    n = np.where(b > 0, (b + root) * k / (2 * gamma), 2 * beta_n * gamma / (root - b))
    d = beta_d / (gamma + n / k)
    np.testing.assert_allclose([state["N"], state["D"]], [n, d], rtol=1e-10)
    mean = np.cos(2 * np.pi * np.arange(20) / 20)[:, None]
    b1 = 150 * 2 * 3e5 * d**2 * n / (3e5 + (n * d) ** 2) ** 2
    det = (gamma + n / k) * (gamma + d / k) - n * d * (1 / kc + mean / kt) ** 2
    expected = -n * b1 / (gamma_r * kc * det) * (1 - mean * (1 + gamma * kc / d))
    assert (np.abs(gain - expected).max(axis=0) < 1e-8 * np.abs(expected).max(axis=0)).all()


@pytest.mark.parametrize(
    ("tissue", "move"),
    [
        (jf.hexagonal((5, 4)), lambda x: np.roll(x, (2, 1), (0, 1))),
        (jf.hexagonal((5, 4)), lambda x: x[::-1, ::-1]),
        (jf.grid((5, 4)), lambda x: x[:, ::-1]),
    ],
)
def test_patterns_move_with_their_input(digits, tissue, move):
    filt, field = jf.analyze(digits, tissue), np.random.default_rng(0).normal(size=(5, 4))
    moved = filt.apply("sox9", {"u": move(field)})
    assert_close(moved, move(np.asarray(filt.apply("sox9", {"u": field}))), 1e-13)
