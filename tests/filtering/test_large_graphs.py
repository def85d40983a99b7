"""Graphs that are filtered without computing their modes."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxfilter as jf
from jaxfilter.tissue import nonsymmetric
from tests import reference
from tests.reference import assert_close


@pytest.fixture(scope="module")
def adjacency():
    cells = jf.delaunay(np.random.default_rng(0).random((400, 2)), max_distance=0.12)
    links = cells._matrix().toarray()
    return links - np.diag(np.diag(links))


@pytest.mark.slow_except("notch-mi-R-beta_D")
@pytest.mark.parametrize(
    ("name", "readout", "input"), [("sox9-bmp-wnt", "sox9", "u"), ("notch-mi", "R", "beta_D")]
)
def test_the_polynomial_agrees_with_the_modes(adjacency, name, readout, input):
    model = jf.load_model(name)
    field = model.params[input] + np.random.default_rng(1).normal(size=(2, 400))

    def run(value, modes):
        filt = jf.analyze(model.with_params({input: value}), jf.graph(adjacency, modes=modes))
        return filt.apply(readout, {input: field})

    value = model.params[input]
    (exact, pull_exact), (series, pull_series) = (
        jax.vjp(lambda v, m=m: run(v, m), value) for m in (True, False)
    )
    assert_close(series, exact)
    assert pull_series(field)[0] == pytest.approx(float(pull_exact(field)[0]), rel=1e-7)
    filters = [jf.analyze(model, jf.graph(adjacency, modes=modes)) for modes in (True, False)]
    bands = [filt.passband(readout, input) for filt in filters]
    assert bands[0].kind == bands[1].kind
    assert 1 - 1e-6 <= bands[1].peak_gain / bands[0].peak_gain < 1.02
    with pytest.raises(jf.JaxfilterError, match="modes=True"):
        filters[1].gain(readout, input)


def test_instability_needs_no_modes(adjacency, digits):
    filt = jf.analyze(digits.with_params(s0=10), jf.graph(adjacency, modes=False))
    assert not filt.stable
    assert filt.leading_mode().growth_rate == pytest.approx(0.37824, abs=1e-4)


def test_a_large_graph_equals_the_grid_that_it_copies(digits):
    chain = scipy.sparse.diags_array([np.ones(149)] * 2, offsets=[1, -1])
    tissue = jf.graph(scipy.sparse.kronsum(chain, chain))
    field = np.random.default_rng(0).normal(size=(150, 150))
    exact = jf.analyze(digits, jf.grid((150, 150))).apply("sox9", {"u": field})
    filt = jf.analyze(digits, tissue)
    assert_close(filt.apply("sox9", {"u": field.ravel()}), np.ravel(exact))
    rough = np.abs(filt.apply("sox9", {"u": field.ravel()}, tolerance=1e-3) - np.ravel(exact))
    assert 1e-8 < np.linalg.norm(rough) / np.linalg.norm(field) < 1e-3 * 4.9
    with pytest.raises(jf.JaxfilterError, match="too sharp"):
        jf.analyze(digits.with_params(l=1e-3), tissue).apply("sox9", {"u": field.ravel()})


@pytest.mark.parametrize(("cells", "modes"), [(100, False), (900, False), (100, None)])
def test_a_one_way_chain_has_the_stability_of_its_two_eigenvalues(digits, cells, modes):
    chain = jf.graph(scipy.sparse.eye_array(cells, k=-1), modes=modes)
    for model in (digits, digits.with_params(s0=10)):
        exact = jf.analyze(model, jf.continuum([0.0, 1.0])).growth_rate().max()
        filt = jf.analyze(model, chain)
        assert filt.status == (jf.Status.OK if exact < 0 else jf.Status.UNSTABLE)
        assert filt.leading_mode().growth_rate == pytest.approx(float(exact))


def test_eigenvalues_that_cannot_be_trusted_leave_stability_undecided(digits):
    """The chain's true eigenvalues are real, since a diagonal scaling makes it symmetric."""
    chain = scipy.sparse.diags_array([np.ones(149), np.full(149, 1e-3)], offsets=[-1, 1])
    assert jf.analyze(digits, jf.continuum(np.linspace(0, 1.1, 200))).stable
    for modes in (False, None):
        status = jf.analyze(digits, jf.graph(chain, modes=modes)).status
        assert status in (jf.Status.OK, jf.Status.UNDECIDED)


@pytest.mark.parametrize("rate", [-0.05, -1e-4, 0.0, 1e-4, 0.05])
def test_a_random_pattern_dies_out_only_if_every_mode_does(rate):
    laplacian = reference.lattice_matrices((60,), "no-flux", {(-1,): 1.5, (1,): 0.5})[0]
    matrix = scipy.sparse.csc_array(laplacian + rate * np.eye(60))
    assert nonsymmetric._dies_out(matrix) == (rate < 0)
