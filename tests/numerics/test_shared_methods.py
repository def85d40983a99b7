"""Bisection, maximization and the Rosenbrock step, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilter.numerics.bisection import bisect
from jaxfilter.numerics.maximization import RunningMaximum, argmax_longest, refine_maximum
from jaxfilter.numerics.rosenbrock import RODAS, ROS34PW2, combine, rosenbrock_step
from jaxfilter.runtime.tracing import compiled


def test_bisection_finds_square_roots_from_either_side():
    squares = np.random.default_rng(0).uniform(0, 4, 20)
    zero = jnp.zeros(20)
    assert_allclose(bisect(lambda x: x * x < squares, zero, zero + 2, 52), squares**0.5, 1e-13)
    assert_allclose(bisect(lambda x: x * x > squares, zero + 2, zero - 2, 52), squares**0.5, 1e-13)


def test_bisection_of_integers_gives_the_last_that_holds():
    limits = np.arange(64, dtype=np.int32)
    found = bisect(lambda n: n <= limits, jnp.zeros(64, jnp.int32), jnp.int32(64), 6)
    assert (found == limits).all()


@pytest.mark.parametrize("peak", [0.0, -0.01, -1.2345, -4.0])
def test_a_maximum_is_located_between_samples_and_at_the_ends(peak):
    samples = jnp.asarray(-np.r_[0, np.geomspace(1e-3, 4, 30)])
    assert refine_maximum(lambda x: -jnp.abs(x - peak), samples, 10) == pytest.approx(
        peak, abs=1e-6
    )


def test_a_tie_goes_to_the_longest_wave_in_whatever_block_it_comes():
    values, k2 = np.array([1, 3 + 4e-16, 2, 3, 3, 0.5]), np.array([0, 5, 1, 2, 3, 4.0])
    assert argmax_longest(jnp.asarray(values), jnp.asarray(k2)) == 3
    for seed in range(5):
        best = RunningMaximum(jnp.array(-np.inf), jnp.array(np.inf), jnp.array(-1))
        for block in np.random.default_rng(seed).permutation(6).reshape(3, 2):
            best = best.update(*map(jnp.asarray, (values[block], k2[block], block)))
        assert (best.data, best.k2) == (3, 2)


@compiled("method")
def logistic_step(method, step, jacobian):
    """One step of x' = x (1 - x) from 0.2. Returns its true and its estimated error."""
    tableau = {"RODAS": RODAS, "ROS34PW2": ROS34PW2}[method]

    def solve_stage(y, _, extra):
        return (y * (1 - y) + extra) / (1 / (tableau.gamma * step) - jacobian)

    x, stages = rosenbrock_step(tableau, jnp.array([0.2]), step, solve_stage)
    return x[0] - 1 / (1 + 4 * jnp.exp(-step)), combine(tableau.error, stages)[0]


@pytest.mark.parametrize(
    ("method", "jacobian", "order"),
    [("RODAS", 0.6, 4), ("ROS34PW2", 0.6, 3), ("ROS34PW2", -1.0, 3)],  # the last is inexact
)
def test_rosenbrock_methods_have_their_order(method, jacobian, order):
    long, short = (np.array(logistic_step(method, step, jacobian)) for step in (0.02, 0.01))
    assert_allclose(np.log2(long / short), [order + 1, order], atol=0.15)


@pytest.mark.parametrize("tableau", [RODAS, ROS34PW2])
def test_rosenbrock_methods_are_l_stable(tableau):
    def solve_stage(y, _, extra):
        return (-1e9 * y + extra) / (1 / tableau.gamma + 1e9)

    x, _ = jax.jit(lambda x: rosenbrock_step(tableau, x, 1.0, solve_stage))(jnp.ones(1))
    assert abs(x[0]) < 1e-7
