"""Each built-in classic, on both sides of a threshold that is known in closed form."""

import numpy as np
import pytest
import scipy.optimize

import jaxfilter as jf

WAVES = jf.continuum(np.linspace(0, 3, 6001))


def stable(model, name, values, tissue=WAVES):
    return jf.sweep(model, tissue, {name: values}, steady="nearest")["stable"].values.tolist()


@pytest.mark.parametrize(
    ("name", "parameter", "threshold"),
    [
        ("schnakenberg", "D", ((1 + 1.8**0.5) / 0.8) ** 2),
        ("gierer-meinhardt", "D", (3 + 8**0.5) / 0.5),
        ("brusselator", "b", (1 + 2 / 7**0.5) ** 2),
        ("keller-segel", "c", 2 * (1 + 0.1**0.5) ** 2),
    ],
)
def test_turing_thresholds(name, parameter, threshold):
    model = jf.load_model(name)
    assert jf.analyze(model, WAVES).stable
    assert stable(model, parameter, threshold * np.array([0.9999, 1.0001])) == [True, False]


def test_gray_scott_has_its_second_state_up_to_the_fold():
    model, fold = jf.load_model("gray-scott").with_params(F=0.1), 0.1**0.5 / 2 - 0.1
    counts = [
        len(jf.steady_states(model.with_params(k=fold + d), jf.ring(1), starts=128))
        for d in (-1e-4, 1e-4)
    ]
    assert counts == [3, 1]
    assert jf.analyze(jf.load_model("gray-scott"), jf.ring(1)).steady_state["v"] > 0.1


def test_collier_cells_part_where_the_slopes_multiply_to_minus_one():
    def excess(b):
        def delta(n):
            return 1 / (1 + b * n**2)

        n = scipy.optimize.brentq(lambda n: delta(n) ** 2 / (0.01 + delta(n) ** 2) - n, 0, 1)
        return 4 * (1 - n) * (1 - delta(n)) - 1

    threshold, model = scipy.optimize.brentq(excess, 0.1, 100), jf.load_model("collier")
    assert stable(model, "b", threshold * np.array([0.9999, 1.0001]), jf.ring(8)) == [True, False]
