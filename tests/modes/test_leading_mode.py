"""The largest growth rate and the stability of a sweep, against every mode's eigenvalues."""

import numpy as np
import pytest

import jaxfilter as jf
from benchmarks.cells import no_flux_eigenvalues
from tests import reference


def ring_of_states(states, is_closed):
    """Each state acts on the next and the one before. If `is_closed`, their sum is conserved."""
    rates, names = {}, [f"{kind}{i}" for kind in "abc" for i in range(states)]
    for i in range(states):
        before, after = (i - 1) % states, (i + 1) % states
        lost = f"(a{i} + b{i})" if is_closed else f"c{i}"
        rates[f"x{i}"] = f"a{before}*x{before} + b{after}*x{after} - {lost}*x{i}"
    for i in range(3):
        rates[f"x{i}"] += f" + D{i}*laplacian(x{i})"
    params = dict.fromkeys([*names, "D0", "D1", "D2"], 1)
    return reference.model(rates, params, start=dict.fromkeys(rates, 0))


@pytest.mark.slow_except("4-False-25", "4-True-25", "7-False-25")
@pytest.mark.parametrize(
    ("states", "is_closed", "side"),
    [(4, False, 25), (4, True, 25), (7, False, 25), (7, False, 370), (11, False, 25)],
)
def test_random_cells(states, is_closed, side):
    rng, count, index = np.random.default_rng(states), 3000 // side, np.arange(states)
    a, b = rng.normal(0.7 * is_closed, 0.8, (2, count, states))
    c, spread = rng.normal(0.8, 0.6, (count, states)), 10 ** rng.uniform(-2, 1.5, (count, 3))
    columns = {"a": a, "b": b, "c": c, "D": spread}
    sets = [
        {f"{kind}{i}": value for kind in columns for i, value in enumerate(columns[kind][row])}
        for row in range(count)
    ]
    given = ring_of_states(states, is_closed), jf.grid((side, side), boundary="no-flux"), sets
    results = jf.sweep(*given, measures=["growth_rate"], steady="nearest")

    expected, levels = [], np.unique(no_flux_eigenvalues(side))
    for row in range(count):
        cell = np.diag(-(a + b)[row] if is_closed else -c[row])
        cell[(index + 1) % states, index], cell[index - 1, index] = a[row], b[row]
        transport = np.diag(np.r_[spread[row], np.zeros(states - 3)])
        roots = np.linalg.eigvals(cell + levels[:, None, None] * transport)
        if is_closed:  # the total cannot move in the uniform mode
            roots[-1, np.abs(roots[-1]).argmin()] = -np.inf
        expected.append(roots.real.max())
    np.testing.assert_allclose(results["growth_rate"], expected, 1e-8, 1e-12)
    np.testing.assert_array_equal(results["status"] == 0, np.array(expected) < 0)
    stable = jf.sweep(*given, measures=["stable"], steady="nearest")["stable"]
    np.testing.assert_array_equal(stable, np.array(expected) < 0)
    assert side > 100 or 0 < stable.sum() < count
