"""States that are not simple roots, and states that nothing reads."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxfilter as jf
from tests import reference
from tests.reference import assert_close

RING = jf.ring(4)


@pytest.mark.slow_except(
    "{'x': '-x^3'}-{}-(0,)-x",
    "{'u': '2/(1 + v^2) - u',-{'u': 2}-(1, 1)-u, v",
    "{'x': '0', 'y': '0'}-{'x': 2}-(2, 1)-x, y",
)
@pytest.mark.parametrize(
    ("equations", "start", "root", "named"),
    [
        ({"x": "-x^2", "y": "1 - y"}, {"x": 1000}, (0, 1), "x"),
        ({"x": "-x^3"}, {}, (0,), "x"),
        ({"x": "2*x - 1 - x^2"}, {"x": 2}, (1,), "x"),
        ({"x": "0.3*x*(1 - x) - 0.3*x"}, {}, (0,), "x"),
        ({"u": "2/(1 + v^2) - u", "v": "2/(1 + u^2) - v"}, {"u": 2}, (1, 1), "u, v"),
        ({"a": "-a", "b": "a - b*c", "c": "b - c"}, {}, (0, 0, 0), "b, c"),
        ({"b": "-b*on", "off": "on - b*off", "on": "b*off - on"}, {}, (0, 2, 0), "b, off, on"),
        ({"x": "0", "y": "0"}, {"x": 2}, (2, 1), "x, y"),
        ({"pool": "-1e-20*pool*x", "x": "1e-20*pool - x"}, {"pool": 3e20}, (3e20, 3), "pool"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_degenerate_states_are_named(equations, start, root, named):
    filt = jf.analyze(reference.model(equations, start=start), RING)
    assert filt.status == jf.Status.DEGENERATE and not filt.stable
    np.testing.assert_allclose(list(filt.steady_state.values()), root, rtol=1e-4)
    assert abs(filt.growth_rate()[0]) < 1e-6
    with pytest.raises(jf.UnstableError, match=f"degenerate.*pulls {named} back"):
        filt.gain(filt.model.states[0], filt.model.states[0])


def test_on_a_continuum_of_states_the_trajectory_chooses():
    """The final size of an epidemic."""
    model = reference.model({"S": "-2*S*I", "I": "2*S*I - I", "R": "I"}, start={"I": 0.01, "R": 0})
    filt = jf.analyze(model, RING)
    spared = scipy.optimize.brentq(lambda s: np.log(s) - 2 * (s - 1.01), 1e-3, 0.5)
    np.testing.assert_allclose(list(filt.steady_state.values()), [spared, 0, 1.01 - spared], 1e-5)
    assert filt.status == jf.Status.DEGENERATE


def test_an_infinite_derivative_that_the_trajectory_reaches():
    model = reference.model({"y": "1 - y", "x": "-sqrt(x)"})
    with pytest.raises(jf.SteadyStateError, match="equation for x has no finite slope"):
        jf.analyze(model, RING)


def test_the_state_that_grows_is_named():
    model = reference.model({"y": "1 - y", "x": "y - d*x"}, {"d": 0})
    with pytest.raises(jf.SteadyStateError, match="there, x grew without bound"):
        jf.analyze(model, RING)


CORE = {"x": "k - x - x*y + laplacian(x)", "y": "x - y"}
SINKS = {"waste": "x*y + 2*laplacian(waste)", "tally": "waste"}


@pytest.mark.slow
def test_states_that_nothing_reads_spoil_nothing():
    model = reference.model(SINKS | CORE, {"k": 2}, {"load": "x + waste", "twice": "2*x"})
    filt, core = (jf.analyze(m, RING) for m in (model, reference.model(CORE, {"k": 2})))
    assert filt.stable and filt.set_aside == ["waste", "tally"] and "set aside" in repr(filt)
    assert filt.steady_state["waste"] == np.inf and np.isnan(filt.steady_state["load"])
    assert_close(filt.gain("twice", "k"), 2 * core.gain("x", "k"))
    assert_close(filt.variance("y", ["k"]), core.variance("y", ["k"]))
    assert_close(filt.growth_rate(), core.growth_rate())
    for name in ("waste", "load"):
        with pytest.raises(jf.JaxfilterError, match="no rate reads waste"):
            filt.gain(name, "k")
    field = {"k": [2, 2.1, 2, 1.8]}
    solved = jf.solve(model, RING, field).state
    assert set(solved) == {"x", "y", "twice"}
    assert_close(solved["y"], jf.solve(core.model, RING, field).state["y"])
    slope = jax.grad(lambda k: jf.analyze(model.with_params(k=k), RING).steady_state["x"])(2.0)
    assert slope == pytest.approx(1 / 3)
    course = jf.simulate(model, RING, times=[3])
    np.testing.assert_allclose(course.state["waste"], 4, rtol=1e-6)


def test_a_sink_that_stops_has_its_final_value():
    model = reference.model({"a": "-4*a + laplacian(a)", "b": "a", "c": "3*a*a"}, start={"a": 2})
    filt = jf.analyze(model, RING)
    assert filt.stable and filt.set_aside == ["b", "c"]
    np.testing.assert_allclose(list(filt.steady_state.values()), [0, 1.5, 2.5], rtol=1e-5)


def test_a_sink_that_a_total_fixes_keeps_its_gain():
    filt = jf.analyze(reference.model({"b": "k*a", "a": "-k*a"}, {"k": 2}), RING)
    assert filt.set_aside == [] and filt.steady_state["b"] == pytest.approx(2)
    assert_close(filt.gain("b", {"a": 1, "b": -1}), np.full(4, -0.5))
