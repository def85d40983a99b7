"""The steady state is found from initial conditions that are far from it."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from tests import reference


def states_from(model, starts):
    def one(start):
        moved = model.with_start(dict(zip(model.states, start, strict=True)))
        return jax.numpy.stack(
            list(jf.analyze(moved, jf.ring(3), throw=False).steady_state.values())
        )

    return np.asarray(jax.jit(jax.vmap(one))(np.asarray(starts, float)))


@pytest.mark.slow_except("{'x': '(x + 1)*(5 - x)'}-[5]", "{'u': '1 - 6*u + u^2*v', 'v': -[1, 5]")
@pytest.mark.parametrize(
    ("equations", "root"),
    [
        ({"x": "(x + 1)*(5 - x)"}, [5]),  # from below 2, Newton heads for -1
        ({"x": "x*(1 - x)"}, [1]),
        ({"x": "2*x - 2 - x^3"}, [-1.7692923542386314]),  # Newton cycles; no positive root
        ({"x": "-tanh(x - 3)"}, [3]),
        ({"x": "1e-9 - x^2/1e-9"}, [1e-9]),
        ({"x": "1e9 - x*sqrt(x)"}, [1e6]),
        ({"x": "-x/(1 + x)"}, [0]),
        ({"u": "1 - 6*u + u^2*v", "v": "5*u - u^2*v"}, [1, 5]),  # inside a limit cycle
        ({"a": "a^2/h - a + 0.01", "h": "a^2 - h"}, [1.01, 1.0201]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_poor_positive_starts(equations, root):
    starts = 10 ** np.random.default_rng(0).uniform(-2, 2, (60, len(root)))
    found = states_from(reference.model(equations), starts)
    np.testing.assert_allclose(found, np.broadcast_to(root, found.shape), rtol=1e-11, atol=1e-25)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["notch-limi", "sox9-bmp-wnt", "sox9-bmp-wnt-fgf"])
def test_built_in_models_from_anywhere(name):
    model = jf.load_model(name)
    starts = [
        list(model.start.values()),
        *10 ** np.random.default_rng(0).uniform(-3, 3, (100, len(model.states))),
    ]
    found = states_from(model, starts)
    np.testing.assert_allclose(found, np.broadcast_to(found[0], found.shape), rtol=1e-10)


def test_either_side_of_an_unstable_root():
    """Below 5 the cell goes to -1. Above, it runs away, and the root that it leaves is given."""
    starts = 10 ** np.random.default_rng(0).uniform(-2, 2, (60, 1))
    found = states_from(reference.model({"x": "(x + 1)*(x - 5)"}), starts)
    np.testing.assert_allclose(found, np.where(starts < 5, -1, 5), rtol=1e-11)
