"""The steady state is the one that the well-mixed cell reaches from its initial condition."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import jaxfilter as jf
from jaxfilter.steady import integration
from tests import reference

RING = jf.ring(3)
TOGGLE = reference.model(
    {"u": "a/(1 + v^2) - u + D*laplacian(u)", "v": "a/(1 + u^2) - v"},
    {"a": 4, "D": 0.1},
    start={"u": 1.5, "v": 1},
)
HIGH, LOW, SADDLE = 2 + 3**0.5, 2 - 3**0.5, 1.3787967001295507


def state(model, **options):
    return np.array(list(jf.analyze(model, RING, **options).steady_state.values()))


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ((1.5, 1), (HIGH, LOW)),
        ((1, 1.5), (LOW, HIGH)),
        ((1 + 1e-5, 1), (HIGH, LOW)),
        ((SADDLE + 1e-6, SADDLE), (HIGH, LOW)),
        ((SADDLE, SADDLE), (SADDLE, SADDLE)),  # a root stays
        ((1, 1), (LOW, HIGH)),  # of equal rivals, the later wins
    ],
)
def test_a_toggle_switch(start, expected):
    np.testing.assert_allclose(state(TOGGLE.with_start(u=start[0], v=start[1])), expected, 1e-12)


def test_in_single_precision(float32):
    np.testing.assert_allclose(state(TOGGLE), (HIGH, LOW), 1e-5)


def test_nearest_is_newtons_root():
    np.testing.assert_allclose(state(TOGGLE, steady="nearest"), SADDLE, 1e-12)
    with pytest.raises(jf.JaxfilterError, match="Did you mean 'nearest'"):
        state(TOGGLE, steady="near")


@pytest.mark.slow
def test_every_job_agrees():
    for steady, u in (("flow", HIGH), ("nearest", SADDLE)):
        swept = jf.sweep(TOGGLE, RING, {"a": [3, 4]}, measures=["steady_state"], steady=steady)
        assert swept["steady_state"][1, 0] == pytest.approx(u, rel=1e-12)
    assert jf.solve(TOGGLE, RING, {"a": np.full(3, 4.0)}).state["u"] == pytest.approx(HIGH)
    wanted = jf.Target(lambda filt: filt.steady_state["u"], HIGH, tolerance=1e-6)
    result = jf.fit(TOGGLE.with_params(a=3), RING, wanted, free={"a": (2.5, 9)})
    assert result.success and result.params["a"] == pytest.approx(4, rel=1e-5)
    # u = (a + sqrt(a^2 - 4)) / 2
    slope = jax.grad(lambda a: jf.analyze(TOGGLE.with_params(a=a), RING).steady_state["u"])(4.0)
    assert slope == pytest.approx((1 + 4 / 12**0.5) / 2, rel=1e-10)


@pytest.mark.parametrize(
    ("equations", "start", "expected", "status"),
    [
        ({"N": "N*log(K/N)", "K": "4*N - K*sqrt(N)"}, {}, (16, 16), "OK"),
        ({"x": "x*(1 - x)"}, {"x": 1e-40}, (1,), "OK"),
        ({"x": "x*(1 - x/2e-15)"}, {}, (2e-15,), "OK"),
        ({"x": "3e-9*hill(x, 1e-9, 2) - x"}, {}, (0.5e-9 * (3 + 5**0.5),), "OK"),
        ({"x": "1 + sqrt(x) - 2*x", "y": "1e7*(x - y)"}, {"x": 0, "y": 0}, (1, 1), "OK"),
        ({"x": "-x", "y": "1 + x^2.5 - 1e-5*y"}, {}, (0, 1e5), "OK"),
        # The predator is absent, and stays so although it could invade.
        ({"x": "x*(2 - x - y)", "y": "y*(x - 1)"}, {"y": 0}, (2, 0), "UNSTABLE"),
        # A wide cycle that passes close to two other roots.
        (
            {"x": "x*(1 - x/6) - x*y/(1 + x)", "y": "y*(x/(1 + x) - 0.5)"},
            {},
            (1, 5 / 3),
            "UNSTABLE",
        ),
        ({"x": "50*(x - x^3/3 - y)", "y": "x - 0.5"}, {}, (0.5, 0.5 - 1 / 24), "UNSTABLE"),
        ({"x": "x^2 - 1"}, {"x": 2}, (1,), "UNSTABLE"),  # it runs away from that root
    ],
    ids=lambda value: str(value)[:24],
)
def test_hard_cells(equations, start, expected, status):
    filt = jf.analyze(reference.model(equations, start=start), RING)
    np.testing.assert_allclose(list(filt.steady_state.values()), expected, rtol=1e-10)
    assert filt.status == jf.Status[status]


def test_a_stable_root_that_the_cell_runs_away_from_is_not_offered():
    model = reference.model({"x": "-x - 5*y + x*(x^2 + y^2)", "y": "5*x - y + y*(x^2 + y^2)"})
    with pytest.raises(jf.SteadyStateError, match="grew without bound.*steady='nearest'"):
        jf.analyze(model, RING)
    assert jf.analyze(model, RING, steady="nearest").stable


@pytest.mark.slow
def test_random_networks_against_a_stiff_integrator():
    """Four genes with every link possible, and rates that span four decades."""
    size, count, rng = 4, 80, np.random.default_rng(5)
    names = range(size)
    terms = ["*".join(f"(p{i}{j} + q{i}{j}*hill(x{j}, K{i}{j}, 3))" for j in names) for i in names]
    equations = {f"x{i}": f"r{i}*(0.02 + 4*{terms[i]} - x{i})" for i in names}
    signs = rng.choice([-1, 0, 1], (count, size, size), p=[0.35, 0.4, 0.25])
    p, q, k = (signs <= 0) * 1.0, signs * 1.0, 10 ** rng.uniform(-0.7, 0.3, signs.shape)
    r, starts = 10 ** rng.uniform(-2, 2, (count, size)), 10 ** rng.uniform(-1, 0.7, (count, size))
    columns = {f"r{i}": r[:, i] for i in names}
    for letter, values in {"p": p, "q": q, "K": k}.items():
        columns |= {f"{letter}{i}{j}": values[:, i, j] for i in names for j in names}
    model = reference.model(equations, dict.fromkeys(columns, 1))

    def found(params, start):
        moved = model.with_params(params).with_start(dict(zip(equations, start, strict=True)))
        return jax.numpy.stack(list(jf.analyze(moved, RING, throw=False).steady_state.values()))

    ours, rested, elsewhere = np.asarray(jax.jit(jax.vmap(found))(columns, starts)), 0, 0
    for n in range(count):

        def rates(_, x, n=n):
            return r[n] * (0.02 + 4 * (p[n] + q[n] * x**3 / (k[n] ** 3 + x**3)).prod(axis=1) - x)

        np.testing.assert_allclose(rates(0, ours[n]) / r[n], 0, atol=1e-10)
        span = (0, 60 / r[n].min())
        solver = scipy.integrate.LSODA(rates, 0, starts[n], span[1], rtol=1e-9, atol=1e-12)
        while solver.status == "running" and solver.nfev < 8000:
            solver.step()
        if np.abs(rates(0, solver.y) / r[n]).max() < 1e-7:
            np.testing.assert_allclose(ours[n], solver.y, rtol=1e-5)
            root = scipy.optimize.fsolve(lambda x: rates(0, x), starts[n], full_output=True)
            rested, elsewhere = rested + 1, elsewhere + (not np.allclose(root[0], solver.y, 1e-3))
    assert rested > 60 and elsewhere > 10


@pytest.mark.parametrize("floor", [1e-4, 3e-5, 1e-6])
def test_rounding_does_not_choose_between_steep_rivals(floor):
    equations = {"a": "c/(c + b^4) - a", "m": "1/(1 + a) - m", "b": "c/(c + a^4) - b"}
    model = reference.model(equations, {"c": floor}, start=dict.fromkeys(equations, 0))
    state = jf.analyze(model, jf.ring(1)).steady_state
    assert state["b"] > 0.99 and state["a"] < 1e-3


EXCITABLE = {"v": "v - v^3/3 - w + 0.0711738", "w": "0.00765741*(v + 0.241143 - 1.674268*w)"}
PAST_ITS_TOTAL = {"r": "0.003 - r*e", "e": "0.6*r*(0.6 - e)/(0.602 - e) - 0.24*e/(0.002 + e)"}


@pytest.mark.parametrize(
    ("equations", "start"),
    [
        (EXCITABLE, 0),  # it passes a stable root just outside that root's unstable cycle
        (PAST_ITS_TOTAL, 1),  # it stops just short of a pole
        ({"x": "0.2*(1 - x/10) - exp(-((x - 5)/0.02)^2)"}, 0),
        ({"x": "0.2*(1 - x/10) - 40*where(x > 5, where(x < 5.3, (x - 5)*(5.3 - x), 0), 0)"}, 0),
    ],
    ids=["canard", "pole", "gaussian", "window"],
)
def test_what_a_long_step_would_miss(equations, start):
    texts = [compile(text.replace("^", "**"), "rate", "eval") for text in equations.values()]

    def rates(_, x):
        return [eval(text, vars(np), dict(zip(equations, x, strict=True))) for text in texts]

    x = [start] * len(equations)
    x = scipy.integrate.solve_ivp(
        rates, (0, 100), x, "LSODA", rtol=1e-9, atol=1e-12, max_step=0.05
    ).y[:, -1]
    x = scipy.integrate.solve_ivp(rates, (0, 3e4), x, "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]
    model = reference.model(equations, start=dict.fromkeys(equations, start))
    np.testing.assert_allclose([*jf.analyze(model, jf.ring(3)).steady_state.values()], x, 1e-6)


def test_a_predator_that_dies_out_on_its_preys_cycle():
    """Hastings and Powell's food chain. It also has a stable root, with a negative population."""
    eaten, hunted = "3.0447*x*y/(1 + 3.1165*x)", "0.13205*y*z/(1 + 2.2728*y)"
    equations = {
        "x": f"1.9476*x*(1 - x) - {eaten}",
        "y": f"{eaten} - {hunted} - 0.30206*y",
        "z": f"{hunted} - 0.035349*z",
    }
    filt = jf.analyze(reference.model(equations, start={"x": 0.8, "y": 0.2, "z": 8}), jf.ring(3))
    prey = 0.30206 / (3.0447 - 0.30206 * 3.1165)
    assert not filt.stable
    np.testing.assert_allclose([filt.steady_state[k] for k in "xz"], [prey, 0], 1e-9, 1e-12)


def test_a_free_exponent_and_a_zero_start_need_no_accurate_integration(monkeypatch):
    equations = {"m": "9/(1 + q^n) - m", "p": "m - p", "l": "7/(1 + p^n) - l", "q": "l - q"}
    model = reference.model(equations, {"n": 2.5}, start=dict.fromkeys(equations, 0))
    monkeypatch.setattr(integration, "integrate", None)
    results = jf.sweep(model, jf.ring(3), {"n": [1.5, 2.5, 3.5]}, measures=["steady_state"])
    assert (results["status"] == 0).all() and (results["steady_state"][:, 0] > 7).all()
