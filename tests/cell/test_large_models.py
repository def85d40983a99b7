"""Large models are evaluated as arrays, and must give what scalars and NumPy give."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jaxfilter as jf
from benchmarks.networks import Network
from jaxfilter.cell import text_cell
from jaxfilter.cell.cell import Cell
from jaxfilter.cell.conservation import find_conservation_laws
from jaxfilter.cell.model import definition_of
from jaxfilter.cell.parser import COMPARISONS, UNARY
from tests import reference
from tests.reference import assert_close


def load(network, kind, folder):
    path = folder / f"network.{kind}"
    if kind == "toml":
        network.write_model_file(path)
        return jf.load_model(path)
    network.write_sbml(path)
    return jf.load_sbml(path, diffusion=network.diffusion)


def settled(network):
    return network.settled(1e4, rtol=1e-12, atol=1e-14)


@pytest.mark.slow_except("25-True-xml")
@pytest.mark.parametrize(("states", "closed", "kind"), [(65, False, "toml"), (25, True, "xml")])
def test_a_network_against_numpy(states, closed, kind, tmp_path):
    network = Network(states, 3 * states, closed, diffusing=4)
    model = load(network, kind, tmp_path)
    assert definition_of(model).cell.is_vectorized
    filt, x = jf.analyze(model, jf.ring(4)), settled(network)
    assert filt.stable and len(filt.conserved) == 4 * closed
    assert_close([filt.steady_state[f"x{i}"] for i in range(states)], x)
    diffusion = np.diag([network.diffusion.get(f"x{i}", 0) for i in range(states)])
    modes = [network.jacobian(x) - value * diffusion for value in (0, 2, 4, 2)]
    rates = [np.sort(np.linalg.eigvals(a).real) for a in modes]
    rates[0] = rates[0][: states - 4 * closed]  # totals are held in the uniform mode
    assert_close(filt.growth_rate(), [each[-1] for each in rates])
    push = network.stoichiometry[:, 0] * x[0]
    gains = filt.gain("x4", "k0" if kind == "toml" else "r0_k0")
    assert_close(gains[1:], [-np.linalg.solve(a, push)[4] for a in modes[1:]])


@pytest.mark.slow_except("25-xml")
@pytest.mark.parametrize(("states", "kind"), [(25, "xml"), (200, "toml")])
def test_conservation_laws_span_the_null_space(states, kind, tmp_path):
    """Three of the four families diffuse."""
    network = Network(states, 3 * states, closed=True)
    totals = find_conservation_laws(definition_of(load(network, kind, tmp_path)).cell, (0.0,) * 3)
    assert (len(totals.over_tissue), len(totals.in_cell), totals.shaped_by) == (3, 1, ())
    null, weights = scipy.linalg.null_space(network.stoichiometry.T), totals.sampled_weights()
    assert np.linalg.matrix_rank(weights) == null.shape[1]
    assert_close(weights @ null @ null.T, weights)


def test_the_few_parameters_that_shape_a_total_are_found():
    """Only the ratio of the two volumes matters."""
    parameters = dict.fromkeys([*(f"k{i}" for i in range(9)), "v", "w"], 1)
    flow = f"({' + '.join(list(parameters)[:9])})*(a - b)"
    model = reference.model({"a": f"-{flow}/v", "b": f"{flow}/w"}, parameters)
    assert find_conservation_laws(definition_of(model).cell, ()).shaped_by == (9, 10)


@pytest.fixture
def as_arrays(monkeypatch):
    monkeypatch.setattr(text_cell, "_SCALAR_STATES", 0)
    monkeypatch.setattr(text_cell, "_SCALAR_NODES", 0)


EXPRESSIONS = [
    *(f"{name}(a*x + {int(name == 'acosh')})" for name in UNARY),
    *(f"where(x {sign} y, a, x) + (x {sign} x)" for sign in COMPARISONS),
    *("2", "a", "-x", "a*b", "2*3/4*x", "x/y/a", "1/x", "1/2/y", "pi*x", "x - y + a - 1 + x*y"),
    *("(-x)^2", "(-y)^3", "x^-2", "x^0.5", "x^a", "2^x", "pow(x, 1 + 1)", "a*(x + y + b + 1)^2"),
    *("hill(x, a, 2)", "hill(y, 1, b)", "hill_repression(x, y, 3)", "min(x, y, a)", "max(x, 0)"),
    *("inner*x", "laplacian(x)", "a*neighbor_mean(inner*y)", "div(y*grad(x))"),
    *("laplacian(x - laplacian(y))", "ddx(x) + 1"),
]


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("x64", [True, False])
def test_arrays_agree_with_scalars_on_every_kind_of_expression(as_arrays, x64):
    readouts = {"inner": "a*x + y"} | {f"r{i}": each for i, each in enumerate(EXPRESSIONS)}
    equations = {"x": " + ".join(readouts), "y": "b"}
    cell = definition_of(reference.model(equations, {"a": 0.6, "b": 1.7}, readouts)).cell
    assert cell.is_vectorized

    def results(kind, z):
        given = z[:2], z[4:], kind.prepared(cell, z[2:4])
        sent = jax.tree.leaves(kind.sent(cell, *given))
        return jax.numpy.stack(
            [*kind.rates(cell, *given), *sent, *kind.read(cell, [*readouts], *given)]
        )

    with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"):
        z = jax.numpy.array([0.3, 0.8, 0.6, 1.7, *np.linspace(1, 2, len(cell.signals))])
        direction = jax.numpy.cos(z)
        found, expected = (
            np.array(
                jax.jit(lambda z, k=k: jax.jvp(lambda z: results(k, z), (z,), (direction,)))(z)
            )
            for k in (text_cell.TextCell, Cell)
        )
    assert found.dtype == z.dtype and np.isfinite(found).all()
    np.testing.assert_allclose(found, expected, rtol=64 * np.finfo(z.dtype).eps)


@pytest.mark.slow
def test_a_sweep_and_a_derivative_of_a_large_model(tmp_path):
    network = Network(20, 60, closed=False)
    model, tissue = load(network, "toml", tmp_path), jf.ring(4)
    assert definition_of(model).cell.is_vectorized
    swept = jf.sweep(model, tissue, {"k0": [0.5, 3.0]}, measures=["growth_rate"])
    slope = jax.grad(lambda k: jf.analyze(model.with_params(k0=k), tissue).steady_state["x0"])(3.0)
    for k, rate in zip((0.5, 3.0), swept["growth_rate"].values, strict=True):
        network.k[0] = k
        jacobian = network.jacobian(x := settled(network))
        assert_close(rate, np.linalg.eigvals(jacobian).real.max())
    assert_close(slope, -np.linalg.solve(jacobian, network.stoichiometry[:, 0] * x[0])[0])


@pytest.mark.parametrize("reactions", [60, 300])
def test_a_model_of_twelve_states_stays_scalar_unless_it_is_long(reactions, tmp_path):
    cell = definition_of(load(Network(12, reactions, False), "toml", tmp_path)).cell
    assert cell.is_vectorized == (reactions == 300)


@pytest.mark.slow
def test_forward_derivatives_with_values_beyond_the_polynomial_path():
    """As a fit takes them. Each state's variance is 1 / (2 k)."""
    model = reference.model({f"x{i}": f"1 - k*x{i}" for i in range(13)}, {"k": 1})

    def variance(k):
        return (jf.analyze(model.with_params(k=k), jf.ring(2)).variance("x0", ["x0"])[0],) * 2

    assert_close(jax.jacfwd(variance, has_aux=True)(2.0), [-1 / 8, 1 / 4])
