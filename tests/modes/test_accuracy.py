"""Both paths against 50-digit arithmetic, on cells that are hard for floating point."""

import dataclasses

import jax
import mpmath
import numpy as np
import pytest

from jaxfilter.modes import dense, dispersion, stability
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.schur_complement import schur_complement
from jaxfilter.modes.sorted_eigenvalues import SymbolCurve
from jaxfilter.numerics import linalg, polynomials
from jaxfilter.runtime.tracing import compiled
from jaxfilter.tissue.eigenvalue_tables import as_levels, tabulate

VALUES = np.array([[0.0, -1e-5, -0.3, -8.0]])


@compiled()
def results(system, values):
    reach = abs(values).max()
    return (
        system.transfer_function(values, reach)[0],
        system.variance(values, reach),
        dispersion.rightmost_roots(system, values).real,
        system.is_stable(values, reach),
    )


@compiled()
def general_results(system, values):
    return (
        dense.gain(system, values)[0, 0],
        dense.covariance(system, values)[0, 0],
        dense.is_stable(system, values),
    )


def system_of(a, k, rng):
    n = len(a)
    b, c = rng.uniform(0.5, 1, (n, 1)), rng.uniform(0.5, 1, (1, n))
    return ModeDynamics(
        np.stack([a, k]), np.stack([b, 0 * b]), np.stack([c, 0 * c]), np.zeros((2, 1, 1)), n
    )


def exact(system, value):
    with mpmath.workdps(50):
        a = mpmath.matrix(system.a[0]) + float(value) * mpmath.matrix(system.a[1])
        b, c = mpmath.matrix(system.b[0]), mpmath.matrix(system.c[0])
        roots, vectors = mpmath.eig(a)
        residues = [x * y for x, y in zip(c * vectors, mpmath.lu_solve(vectors, b), strict=True)]
        pairs = list(zip(residues, roots, strict=True))
        variance = -sum(
            r * mpmath.conj(q) / (s + mpmath.conj(t)) for r, s in pairs for q, t in pairs
        )
        return [
            float(mpmath.re(x))
            for x in (-sum(r / s for r, s in pairs), variance, max(map(mpmath.re, roots)))
        ]


@pytest.mark.slow_except("3", "4", "8")
@pytest.mark.parametrize("states", [2, 3, 4, 6, 8, 10])
def test_rates_over_six_decades(states):
    for seed in range(4):
        rng = np.random.default_rng([states, seed])
        rates = 10.0 ** rng.permutation(np.linspace(-3, 3, states))
        a = rates[:, None] * (rng.uniform(-1, 1, (states, states)) * 0.9 / states - np.eye(states))
        system = system_of(
            a, np.diag(10 ** rng.uniform(-3, 3, states) * (rng.random(states) < 0.6)), rng
        )
        expected = np.array([exact(system, value) for value in VALUES[0]]).T
        *numbers, stable = results(system, VALUES)
        np.testing.assert_allclose(numbers, expected, rtol=1e-9)
        assert stable.all()
        if states == 4:
            *numbers, stable = general_results(system, VALUES)
            np.testing.assert_allclose(numbers, expected[:2], rtol=1e-9)
            assert stable.all()


@pytest.mark.parametrize("states", [2, 3, 4, 6, 8])
@pytest.mark.parametrize("kind", ["identical", "cascade", "hidden", "crowded", "spirals"])
def test_repeated_eigenvalues(states, kind):
    rng = np.random.default_rng(states)
    turn = np.linalg.qr(rng.normal(size=(states, states)))[0]
    a, k = -0.7 * np.eye(states), np.eye(states)
    if kind == "cascade":
        a, k = a + np.eye(states, k=-1), np.diag(np.arange(1.0, states + 1))
    elif kind == "hidden":
        a = turn @ np.diag([-0.7] * (states - 1) + [-2.0]) @ turn.T
    elif kind == "crowded":
        a = turn @ np.diag(-0.7 - 1e-6 * np.arange(states)) @ turn.T
    elif kind == "spirals":
        a[: states // 2 * 2, : states // 2 * 2] += np.kron(np.eye(states // 2), [[0, 2], [-2, 0]])
    rate = results(system_of(a, k, rng), VALUES)[2]
    np.testing.assert_allclose(rate, -0.7 + VALUES[0], rtol=1e-9)


@pytest.mark.parametrize("states", [2, 3, 4, 6, 8, 10])
def test_growth_and_stability_of_any_matrix(states):
    for seed in range(40):
        rng = np.random.default_rng([states, seed])
        a, k = (
            rng.normal(size=(states, states)) - np.eye(states) * rng.uniform(0, 3),
            np.diag(rng.random(states)),
        )
        expected = np.linalg.eigvals(a + VALUES[0][:, None, None] * k).real.max(axis=1)
        _, variance, rate, stable = results(system_of(a, k, rng), VALUES)
        np.testing.assert_allclose(rate, expected, rtol=1e-9, atol=1e-12)
        np.testing.assert_array_equal(stable, expected < 0)
        np.testing.assert_array_equal(np.isinf(variance), expected > 0)


@pytest.mark.slow_except("2", "4")
@pytest.mark.parametrize("states", [2, 4, 6, 9])
def test_the_search_finds_narrow_unstable_bands(states):
    values = np.sort(-(np.linspace(0, 3, 8000) ** 2))
    levels = jax.device_put(as_levels(tabulate(values, -values)))
    verdict = compiled()(stability.all_stable)
    for seed in range(12):
        rng = np.random.default_rng([states, seed])
        a, k = rng.normal(size=(states, states)) * 2, np.diag(10 ** rng.uniform(-1.5, 1, states))
        top = np.linalg.eigvals(a + values[:, None, None] * k).real.max()
        for margin in (1e-7, -1e-7):
            assert verdict(system_of(a - (top + margin) * np.eye(states), k, rng), levels) == (
                margin > 0
            )


def test_float32_neither_overflows_nor_underflows(float32):
    rng = np.random.default_rng(0)
    a = rng.uniform(-0.1, 0.1, (6, 6)) - np.eye(6)
    for rate in (1e-9, 1e9):
        system = system_of(a * rate, np.eye(6) * rate, rng)
        numbers = results(jax.tree.map(np.float32, system), np.float32(VALUES))[:3]
        np.testing.assert_allclose(np.array(numbers)[:, 2], exact(system, VALUES[0, 2]), rtol=1e-4)


def test_solve_pivots():
    a = np.random.default_rng(0).normal(size=(5, 5, 30)) * (1 - np.eye(5))[:, :, None]
    inverse = compiled()(linalg.inverse)(a)
    np.testing.assert_allclose(
        np.moveaxis(inverse, -1, 0), np.linalg.inv(np.moveaxis(a, -1, 0)), rtol=1e-9
    )


def test_real_roots():
    roots = [-7.0, -3.0, -2.999, -1e-4, 5.0]
    found = compiled()(polynomials.real_roots)(
        list(np.poly(roots)[::-1]), np.float64(-8), np.float64(0)
    )
    assert all(np.abs(np.array(found) - root).min() < 1e-9 for root in roots[:4])


@pytest.mark.parametrize("points", [2, 3, 17, 1000])
def test_a_curve_with_corners_interpolates_as_numpy_does(points):
    rng = np.random.default_rng(points)
    runs = rng.uniform(0.1, 1, points)
    wavenumbers, roots = np.cumsum([runs, runs * np.resize([1, 3], points)], axis=1)
    asked = np.r_[wavenumbers, rng.uniform(-1, wavenumbers[-1] + 1, 200), np.inf]
    found = compiled()(SymbolCurve.eigenvalue)(SymbolCurve(wavenumbers, roots), asked)
    np.testing.assert_allclose(found, -(np.interp(asked, wavenumbers, roots) ** 2), rtol=1e-13)


def test_a_smooth_curve_is_followed_between_its_points():
    wavenumbers, asked = np.linspace(0, np.pi, 1025), np.random.default_rng(0).uniform(0.1, 3, 200)
    found = compiled()(SymbolCurve.eigenvalue)(
        SymbolCurve(wavenumbers, 2 * np.sin(wavenumbers / 2)), asked
    )
    np.testing.assert_allclose(found, 2 * np.cos(asked) - 2, rtol=1e-11)


@pytest.mark.parametrize("states", [2, 4, 9])
def test_the_highest_growth_rate_between_samples(states):
    highest, dense = compiled()(dispersion.max_growth_rate), -np.geomspace(1e-3, 8, 3000)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        a, k = rng.normal(size=(states, states)), np.diag(10 ** rng.uniform(-1, 2, states))
        rates = np.linalg.eigvals(a + dense[:, None, None] * k).real
        found = highest(system_of(a, k, rng), -np.geomspace(1e-3, 8, 49))
        assert found == pytest.approx(rates.max(), rel=3e-5, abs=1e-6)


@pytest.mark.parametrize("states", [2, 3, 4])
def test_the_growth_rates_derivative_agrees_with_eigenvectors(states):
    rng = np.random.default_rng(states)
    a, k, change = rng.normal(size=(3, states, states))
    values = -rng.uniform(0, 4, 500) + 1j * rng.normal(size=500)

    def rates(amount):
        system = system_of(a, k, rng)
        moved = jax.numpy.stack([a + amount * change, k])
        return dispersion.rightmost_roots(dataclasses.replace(system, a=moved), values[None]).real

    roots, vectors = np.linalg.eig(a + values[:, None, None] * k)
    slopes = np.einsum("mii->mi", np.linalg.solve(vectors, change @ vectors)).real
    expected = np.take_along_axis(slopes, roots.real.argmax(axis=1)[:, None], 1)[:, 0]
    np.testing.assert_allclose(compiled()(jax.jacfwd(rates))(0.0), expected, atol=1e-10)


@pytest.mark.slow_except("receiving0")
@pytest.mark.parametrize("receiving", [(7,), (0, 3, 4, 8, 9)])
def test_a_condensed_cell_keeps_its_gain(receiving):
    gain = compiled()(ModeDynamics.transfer_function)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        rates = 10.0 ** rng.permutation(np.linspace(-3, 3, 10))
        a, k = rates[:, None] * rng.normal(size=(10, 10)), np.zeros((10, 10))
        a[1:3, np.setdiff1d(range(10), receiving)] = 0  # the rest is singular by itself
        a[2, 5] = rates[2]
        k[list(receiving)] = 10 ** rng.uniform(-3, 3, (len(receiving), 10))
        system = dataclasses.replace(system_of(a, k, rng), receiving=receiving)
        assert jax.eval_shape(compiled()(schur_complement), system).states == len(receiving)
        expected = [exact(system, value)[0] for value in VALUES[0]]
        np.testing.assert_allclose(gain(system, VALUES, 8.0)[0], expected, rtol=1e-9)
