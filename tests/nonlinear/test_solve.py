"""The nonlinear steady patterns of `solve`, against SciPy and the linear filter."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.cell.model import definition_of
from tests import reference
from tests.cell.test_conservation import PARAMS, SWITCH
from tests.cells import MIXED
from tests.filtering.test_against_dense import HEXAGON, random_graph
from tests.reference import Dense, assert_close, graph_matrices, lattice_matrices

TISSUES = {
    "grid": lambda: (
        jf.grid((4, 3), ("no-flux", "fixed")),
        lattice_matrices((4, 3), ("no-flux", "fixed")),
    ),
    "hexagonal": lambda: (jf.hexagonal((4, 3)), lattice_matrices((4, 3), stencil=HEXAGON)),
    "graph without modes": lambda: (
        jf.graph(random_graph("directed")),
        graph_matrices(random_graph("directed")),
    ),
}
GRADIENT = 17.5 * np.exp(-np.abs(np.arange(-10, 11)) / 7)


@pytest.mark.slow_except("grid")
@pytest.mark.parametrize("kind", TISSUES)
def test_against_scipy(kind):
    tissue, matrices = TISSUES[kind]()
    rng, dense = np.random.default_rng(0), Dense(MIXED, *matrices)
    fields = {"k": rng.uniform(0.3, 1.5, tissue.shape), "y": rng.normal(0, 0.3, tissue.shape)}
    solution, expected = jf.solve(MIXED, tissue, fields), dense.nonlinear(fields)
    assert solution.status == jf.Status.OK and solution.residual < 1e-9
    assert_close([solution.state["x"], solution.state["y"]], expected, 1e-8)
    assert_close(
        np.ravel(solution.state["seen"]),
        dense.read("seen", expected, {"k": fields["k"].ravel()}),
        1e-8,
    )


@pytest.mark.slow_except("notch-mi", "sox9-bmp-wnt")
@pytest.mark.parametrize(
    "name", ["notch-mi", "notch-limi", "notch-slimi", "sox9-bmp-wnt", "sox9-bmp-wnt-fgf"]
)
def test_the_filters_error_falls_as_the_square_of_the_amplitude(name):
    model, shape = jf.load_model(name), np.random.default_rng(0).normal(size=21)
    readout, input, errors = (
        definition_of(model).labels.readout,
        definition_of(model).labels.input,
        [],
    )
    for amplitude in (2e-3, 1e-3):
        fields = {input: model.params[input] + amplitude * shape}
        linear = jf.analyze(model, jf.ring(21)).apply(readout, fields)
        errors.append(np.abs(jf.solve(model, jf.ring(21), fields).state[readout] - linear).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


def test_the_notch_gradient_needs_continuation_and_stays_positive(notch):
    model, tissue, inputs = (
        notch.with_params(beta_D=GRADIENT.mean()),
        jf.ring(21),
        {"beta_D": GRADIENT},
    )
    state = np.array([jf.solve(model, tissue, inputs).state[name] for name in model.states])
    assert state.min() > 0
    assert np.abs(Dense(model, *lattice_matrices((21,))).rates(state, inputs)).max() < 1e-9
    assert sorted(np.argsort(state[2])[-2:] - 10) == [-4, 4]
    check = jf.linearization_error(model, tissue, inputs, readout="R")
    assert (check.error, check.amplitude) == (
        pytest.approx(0.959, abs=1e-3),
        pytest.approx(0.0083, rel=0.02),
    )
    at_limit = GRADIENT.mean() + check.amplitude * (GRADIENT - GRADIENT.mean())
    assert (
        0.048
        < jf.linearization_error(model, tissue, {"beta_D": at_limit}, readout="R").error
        <= 0.05
    )


def test_gradients(digits):
    field = np.random.default_rng(0).normal(0, 0.01, 21)

    def measure(values):
        state = jf.solve(
            digits.with_params(k2=values[0]), jf.ring(21), {"u": values[1] * field}, throw=False
        ).state
        return (state["sox9"] * field).sum()

    point, (value, gradient) = (
        np.array([1.0, 2.0]),
        jax.jit(jax.value_and_grad(measure))(np.array([1.0, 2.0])),
    )
    assert float(value) == pytest.approx(float(measure(point)))
    np.testing.assert_allclose(
        gradient,
        [(measure(point + d) - measure(point - d)) / 2e-6 for d in 1e-6 * np.eye(2)],
        rtol=1e-5,
    )


def test_past_the_end_of_the_branch():
    """x - x^3 + u folds at u = -0.385. With a square instead, nothing lies beyond the fold."""
    model = reference.model(
        {"x": "u + c*x - c*x^3 + (1 - c)*(1 - x^2) + 0.1*laplacian(x)"}, {"u": 0, "c": 1}
    )
    fallen = jf.solve(model, jf.ring(4), {"u": np.full(4, -6.0)})
    np.testing.assert_allclose(fallen.state["x"], -2)
    assert float(fallen.amplitude) == pytest.approx(0.385 / 6, rel=0.02)
    assert (
        jf.linearization_error(model, jf.ring(4), {"u": np.full(4, -6.0)}, readout="x").nonlinear
        is None
    )
    with pytest.raises(jf.SteadyStateError, match="did not reach"):
        jf.solve(model.with_params(c=0), jf.ring(4), {"u": np.full(4, -6.0)})
    failed = jf.solve(model.with_params(c=0), jf.ring(4), {"u": np.full(4, -6.0)}, throw=False)
    assert failed.status == jf.Status.NOT_CONVERGED and np.isnan(failed.state["x"]).all()
    with pytest.raises(jf.UnstableError):
        jf.solve(model.with_start(x=0), jf.ring(4), {"u": np.zeros(4)})


@pytest.mark.slow
def test_conserved_totals_are_held():
    model, rates = reference.model(SWITCH, PARAMS, start={"a": 3, "b": 0}), np.linspace(0.5, 6, 6)
    state = jf.solve(model, jf.ring(6), {"on": rates}).state
    laplacian, _ = lattice_matrices((6,))
    assert float((state["a"] + state["b"]).mean()) == pytest.approx(3)
    np.testing.assert_allclose(
        state["b"] - rates * state["a"] + 0.3 * laplacian @ state["a"], 0, atol=1e-9
    )
    np.testing.assert_allclose(
        rates * state["a"] - state["b"] + 2 * laplacian @ state["b"], 0, atol=1e-9
    )
    with pytest.raises(jf.SteadyStateError, match="conserved total"):
        jf.solve(model, jf.ring(6), {"a": rates})
