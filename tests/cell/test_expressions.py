"""Parsing and evaluating the expressions of a model."""

import math
import random

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.parser import parse
from tests import reference


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 - 2 - 3", -4),
        ("8/x/2*3", 6),
        ("-x^2", -4),
        ("x^3^2", 512),
        ("x**-1", 0.5),
        ("1e-1 + .5 + 2.", 2.6),
        ("3 \u2212 x \u00d7 2", -1),
        (
            "exp(1) + log(x) + sqrt(x) + tanh(x) + abs(-x)",
            math.e + math.log(2) + 2**0.5 + math.tanh(2) + 2,
        ),
        ("min(x, 1, 3) + max(x, 5)", 6),
        ("hill(x, 1, 3)", 8 / 9),
        ("hill_repression(x, 1, 3)", 1 / 9),
        ("where(x >= 2, 7, 9) + (x < 1)", 7),
    ],
)
def test_values(text, value):
    for xp in (np, jax.numpy):
        assert evaluate(parse(text, "a test"), {"x": xp.asarray(2.0)}, xp) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a - (x", r"equation for x, at position 7: expected '\)'"),
        ("2x", r"position 2.*write \* to multiply"),
        ("0,5*x", "decimals with a point"),
        ("a - xx", "Did you mean 'x'"),
        ("laplacain(x)", "Did you mean 'laplacian'"),
        ("exp(x, 2)", "takes 1"),
        ("sin(t) - x", "explicit time"),
        ("laplacian(" * 5 + "x" + ")" * 5, "inside each other"),
        ("__import__('os')", "Unknown function"),
        ("x.real", "position 2"),
        ("(" * 100 + "x" + ")" * 100, "nested deeper"),
        ("x+" * 30000 + "x", "limit is 50,000"),
    ],
    ids=lambda value: value[:20],
)
def test_errors(text, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        reference.model({"x": text}, {"a": 1})


def test_any_name_a_biologist_would_use():
    params = {"lambda": 2, "gamma": 3, "β": 6, "\u00b5": 1, "exp": 1, "self": 1, "e": 1}
    model = reference.model(
        {"N": "β*exp*self*e - lambda*N", "S": "N - gamma*S", "I": "S - \u00b5*I"}, params
    )
    model = model.with_params({"lambda": 1}, µ=2, self=1)
    assert [float(v) for v in jf.analyze(model, jf.ring(3)).steady_state.values()] == pytest.approx(
        [6, 2, 1]
    )


def test_an_exponent_that_is_a_parameter_works_on_a_negative_state():
    model = reference.model({"x": "a - x^n"}, {"a": -8, "n": 3}, start={"x": -1})
    gain = jax.grad(lambda a: jf.analyze(model.with_params(a=a), jf.ring(3)).steady_state["x"])(
        -8.0
    )
    assert gain == pytest.approx(1 / 12)


def test_any_text_parses_or_raises_our_error():
    rng = random.Random(0)
    pieces = [
        *"xa+-*/^(),. 10<=",
        "**",
        "exp(",
        "min(",
        "laplacian(",
        "1e999",
        "é",
        "²",
        "\n",
        "'",
        "1/0",
    ]
    parsed = 0
    for _ in range(5000):
        text = "".join(rng.choices(pieces, k=rng.randint(0, 8)))
        try:
            tree = parse(text, "a test")
        except jf.JaxfilterError:
            continue
        parsed += 1
        assert tree.op
    assert parsed > 100
