"""The time courses of `simulate`, and the filter's responses in time."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jaxfilter as jf
from tests import reference
from tests.cells import MIXED
from tests.filtering.test_against_dense import random_graph
from tests.reference import Dense, assert_close, graph_matrices, lattice_matrices

WAVES = np.exp(2j * np.pi * np.outer(np.arange(7), np.arange(7)) / 7) / 7**0.5


@pytest.fixture(scope="module")
def pair():
    return jf.analyze(MIXED, jf.ring(7)), Dense(MIXED, *lattice_matrices((7,)))


def by_mode(matrix):
    return np.diag(WAVES.conj().T @ matrix @ WAVES)


def test_gain_at_a_frequency_and_step_response(pair):
    filt, dense = pair
    assert_close(
        filt.gain("seen", "k", frequency=[0.0, 1.3]),
        [by_mode(dense.response("seen", "k", w)) for w in (0.0, 1.3)],
    )
    b, c, d = dense.system("seen", "k")
    expected = [
        by_mode(d + c @ np.linalg.solve(dense.a, scipy.linalg.expm(dense.a * t) - np.eye(14)) @ b)
        for t in (0, 0.4, 1e4)
    ]
    assert_close(filt.step_response("seen", "k", [0, 0.4, 1e4]), expected)


def test_the_power_spectrum_integrates_to_the_variance(pair):
    filt, _ = pair
    nodes, weights = np.polynomial.legendre.leggauss(300)
    frequencies, weights = np.tan(nodes * np.pi / 2), weights / np.cos(nodes * np.pi / 2) ** 2 / 4
    white = np.asarray(filt.power_spectrum("y", ["k", "x"], frequencies))
    assert_close(weights @ white, filt.variance("y", ["k", "x"]))
    # Coloured noise has a finite variance even where the input reaches the readout directly.
    direct = np.asarray(filt.power_spectrum("seen", ["k", "x"], frequencies))
    coloured = filt.variance("seen", ["k", "x"], correlation_time=0.7)
    assert_close(weights / (1 + (0.7 * frequencies) ** 2) @ direct, coloured)


@pytest.mark.parametrize("kind", ["stiff lattice", "graph without modes"])
def test_time_courses_agree_with_scipy(kind):
    if kind == "stiff lattice":
        model, tissue, matrices, input = (
            jf.load_model("sox9-bmp-wnt-fgf"),
            jf.grid((4, 3)),
            lattice_matrices((4, 3), "no-flux"),
            "u",
        )
    else:
        model, tissue, matrices, input = (
            MIXED,
            jf.graph(random_graph("weighted")),
            graph_matrices(random_graph("weighted")),
            "k",
        )
    field, dense, times = (
        np.random.default_rng(0).uniform(0.3, 1, tissue.shape),
        Dense(model, *matrices),
        [0, 0.5, 6],
    )
    course = jf.simulate(model, tissue, {input: field}, times=times, tolerance=1e-7)
    expected = scipy.integrate.solve_ivp(
        lambda t, x: dense.rates(x, {input: field.ravel()}),
        (0, 6),
        dense.state,
        "LSODA",
        times,
        rtol=1e-11,
        atol=1e-12,
    ).y.T
    found = np.stack([course.state[name] for name in model.states], axis=1).reshape(3, -1)
    assert_close(found - dense.state, expected - dense.state, 1e-5)


def test_stripes_grow_at_the_predicted_wavelength_or_decay(digits):
    tissue, sizes = jf.ring(128), {}
    for s0 in (10, 11):
        model = digits.with_params(s0=s0)
        frames = jf.simulate(
            model, tissue, times=[0, 25, 30, 200], perturbation=1e-7, readouts=["sox9"]
        ).state["sox9"]
        sizes[s0] = frames.std(axis=1)
        if s0 == 10:
            growth, weights = (
                np.asarray(jf.analyze(model, tissue).growth_rate()),
                np.abs(np.fft.fft(frames - 10)),
            )
            assert np.log(weights[2] / weights[1])[growth.argmax()] / 5 == pytest.approx(
                growth.max(), rel=0.01
            )
            assert growth[weights[2].argmax()] > 0.95 * growth.max()
    assert sizes[10][-1] > 0.3 and sizes[11][-1] < 0.1 * sizes[11][0]


@pytest.mark.slow
def test_simulated_variances_match_and_seeds_repeat(pair):
    filt, _ = pair
    noise = [{"k": 1e-3}, {"y": 2e-3}]

    def run(seed, count):
        return jf.simulate(
            MIXED,
            filt.tissue,
            times=5.0 * np.arange(1, count + 1),
            noise=noise,
            seed=seed,
            step=0.5,
        ).state["y"]

    frames = run(0, 3000)
    found = (np.abs((frames - float(filt.steady_state["y"])) @ WAVES) ** 2).mean(axis=0)
    np.testing.assert_allclose(found, filt.variance("y", noise), rtol=4 * (2 / 3000) ** 0.5)
    assert np.array_equal(run(0, 3), frames[:3]) and not np.array_equal(run(1, 3), frames[:3])


def test_a_blow_up_is_an_error_and_no_steady_state_is_needed():
    model = reference.model({"x": "1 + x^2"})
    course = jf.simulate(model, jf.ring(3), times=[1.0], initial={"x": 0.0}, tolerance=1e-7)
    np.testing.assert_allclose(course.state["x"], np.tan(1), rtol=1e-5)
    with pytest.raises(jf.JaxfilterError, match="blew up or stalled between times 1 and 2"):
        jf.simulate(model, jf.ring(3), times=[1, 2], initial={"x": 0.0})
    with pytest.raises(jf.JaxfilterError, match="rising"):
        jf.simulate(model, jf.ring(3), times=[2, 1])
