"""Making models from text and from Python functions."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from tests import reference
from tests.cells import MIXED


def f(x, v, p):
    return {
        "x": p["a"] - x["x"] - 0.3 * x["x"] * x["y"] + p["D"] * v["flux"] + 0.2 * jnp.tanh(v["y"]),
        "y": p["k"] * x["x"] - 1.5 * x["y"] + 0.4 * v["y"],
    }


def g(x, p):
    return {"flux": p["k"] * x["x"] ** 2, "y": x["y"]}


def h(x, v, p):
    return {"seen": p["k"] * x["x"] + x["y"] ** 2 + 0.1 * v["flux"]}


SIGNALS = {"flux": "laplacian", "y": "neighbor_mean"}


def test_functions_give_the_same_filter_as_text():
    model = jf.Model(f, g, h, states=["x", "y"], params=MIXED.params, signals=SIGNALS)
    gains = [jf.analyze(m, jf.ring(7)).gain("seen", "k") for m in (model, MIXED)]
    reference.assert_close(*gains, 1e-13)


def test_with_params_leaves_the_model_alone(digits):
    changed = digits.with_params(l=2)
    assert (digits.params["l"], changed.params["l"]) == (1.7, 2.0)
    assert changed != digits and changed.with_params(l=1.7) == digits


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MIXED.with_params(d=1), "Did you mean 'D'"),
        (lambda: MIXED.with_params(a=np.nan), "finite"),
        (lambda: MIXED.with_params(a=[1, 2]), "one real number"),
        (lambda: MIXED.with_params(a="1"), "one real number"),
        (lambda: MIXED.with_start(z=1), "Unknown state"),
        (lambda: jf.Model(f, g, states=["x", "y"], signals=SIGNALS), "reads 'a'"),
        (
            lambda: jf.Model(f, g, states=["x", "y", "z"], params=MIXED.params, signals=SIGNALS),
            "nothing for z",
        ),
        (lambda: jf.Model(lambda x, v, p: -x["x"], states=["x"]), "dict of scalars"),
        (lambda: reference.model({"x": "-x"}, {"x": 1}), "defined twice"),
        (
            lambda: reference.model({"x": "a"}, readouts={"a": "b", "b": "a"}),
            "defined by each other",
        ),
        (lambda: reference.model({f"x{i}": "0" for i in range(501)}), "1 to 500"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        make()
