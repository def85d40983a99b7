"""Every kind of tissue, and cells of every size, against one dense system."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxfilter as jf
from tests import reference
from tests.cells import MIXED, random_cell
from tests.reference import Dense, assert_close, graph_matrices, lattice_matrices

HEXAGON = dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1)], 1.0)
STENCILS = {
    "rows": {(0, 1): 1.0, (0, -1): 1.0},
    "columns": {(1, 0): 1.0, (-1, 0): 1.0},
    "diagonal": {(1, 1): 1.0, (-1, -1): 1.0},
    "diagonals": dict.fromkeys([(1, 1), (-1, -1), (1, -1), (-1, 1)], 1.0),
    "anisotropic, long range": {(0, 1): 2.0, (0, -1): 2.0, (2, 0): 0.3, (-2, 0): 0.3},
    "asymmetric": {(0, 1): 1.0, (0, -1): 0.2, (1, 2): 0.5},
}
GRIDS = [
    ((7,), "periodic"),
    ((8,), "no-flux"),
    ((7,), "fixed"),
    ((1,), "periodic"),
    ((5, 4), "no-flux"),
    ((5, 4), ("no-flux", "periodic")),
    ((4, 3, 2), ("fixed", "periodic", "no-flux")),
]


def random_graph(kind, size=9):
    rng = np.random.default_rng(3)
    adjacency = rng.uniform(0.2, 1, (size, size)) * (rng.random((size, size)) < 0.5)
    if kind != "directed":
        adjacency = np.triu(adjacency, 1) + np.triu(adjacency, 1).T
    if kind == "disconnected":
        adjacency = scipy.linalg.block_diag(adjacency[:5, :5], adjacency[5:8, 5:8], 0)
    return adjacency


def check(model, tissue, dense, readout, noisy, inputs, tolerance=1e-9, cells=True):
    filt = jf.analyze(model, tissue)
    rng = np.random.default_rng(0)
    fields = {name: rng.uniform(0.5, 1.5, tissue.shape) for name in inputs}
    assert_close(filt.apply(readout, fields), dense.pattern(readout, fields), tolerance)
    growth = np.asarray(filt.growth_rate())
    assert growth.max() == pytest.approx(np.linalg.eigvals(dense.a).real.max(), rel=tolerance)
    sources = [inputs[-1], {inputs[0]: 1.0, noisy: -0.5}]
    covariance = dense.covariance(noisy, sources)
    if cells:
        assert_close(np.ravel(filt.cell_variance(noisy, sources)), np.diag(covariance), tolerance)
        expected = covariance[0] / np.sqrt(np.diag(covariance) * covariance[0, 0])
        assert_close(np.ravel(filt.correlation(noisy, sources)), expected, tolerance)
    return filt, sources, covariance


def check_each_mode(filt, dense, readout, noisy, input, sources, covariance, tolerance=1e-9):
    tissue = filt.tissue
    weights = np.eye(tissue.size).reshape(-1, *tissue.shape)
    modes = np.asarray(jax.jit(tissue.from_modes)(weights)).reshape(tissue.size, -1).T
    response = dense.response(readout, input)
    assert_close(modes * np.ravel(filt.gain(readout, input)), response @ modes, tolerance)
    assert_close(np.ravel(filt.growth_rate()), [dense.growth_rate(m) for m in modes.T], tolerance)
    in_modes = modes.conj().T @ covariance @ modes
    assert_close(np.diag(np.ravel(filt.variance(noisy, sources))), in_modes, tolerance)


def check_lattice(tissue, matrices):
    dense = Dense(MIXED, *matrices)
    filt, sources, covariance = check(MIXED, tissue, dense, "seen", "y", ["a", "k"])
    check_each_mode(filt, dense, "seen", "y", "k", sources, covariance)


@pytest.mark.parametrize(("shape", "boundary"), GRIDS)
def test_grids(shape, boundary):
    check_lattice(jf.grid(shape, boundary), lattice_matrices(shape, boundary))


@pytest.mark.slow_except("rows", "asymmetric")
@pytest.mark.parametrize("name", STENCILS)
def test_stencils(name):
    check_lattice(
        jf.lattice((5, 4), STENCILS[name]), lattice_matrices((5, 4), stencil=STENCILS[name])
    )


def test_hexagonal():
    check_lattice(jf.hexagonal((5, 4)), lattice_matrices((5, 4), stencil=HEXAGON))


def test_weighted_axes():
    stencil = {(1, 0): 0.3, (-1, 0): 0.3, (0, 1): 2.0, (0, -1): 2.0}
    check_lattice(jf.grid((5, 4), weights=(0.3, 2)), lattice_matrices((5, 4), "no-flux", stencil))


@pytest.mark.parametrize("kind", ["weighted", "directed", "disconnected"])
@pytest.mark.parametrize("coupling", ["laplacian", "neighbor_mean"])
def test_graphs(kind, coupling):
    model = reference.model(
        {"x": f"a - x - x*y + 0.4*{coupling}(k*x)", "y": f"k*x - 2*y + 0.3*{coupling}(y)"},
        {"a": 2, "k": 0.8},
    )
    adjacency = random_graph(kind)
    check(
        model, jf.graph(adjacency), Dense(model, *graph_matrices(adjacency)), "x", "y", ["a", "k"]
    )


def test_regular_graph_carries_diffusion_and_contact_together():
    adjacency = np.roll(np.eye(7), 1, 0) + np.roll(np.eye(7), -1, 0)
    check_lattice(jf.graph(adjacency), graph_matrices(adjacency))


def test_commuting_routes_on_an_irregular_graph_share_their_modes():
    adjacency = scipy.linalg.block_diag(1 - np.eye(3), 1 - np.eye(4))
    check_lattice(jf.graph(adjacency), graph_matrices(adjacency))


def test_interconnection_with_any_row_sum():
    matrix = random_graph("directed") * 0.3
    matrix += np.diag(0.2 - matrix.sum(axis=1))
    dense = Dense(MIXED, matrix, matrix, row_sums=(0.2, 0.2))
    check(MIXED, jf.interconnection(matrix), dense, "seen", "y", ["a", "k"])


def test_each_signal_on_its_own_stencil():
    rows, diagonal = (lattice_matrices((5, 4), stencil=STENCILS[k]) for k in ("rows", "diagonal"))
    tissue = jf.per_signal(
        jf.lattice((5, 4), STENCILS["rows"]), {"y": jf.lattice((5, 4), STENCILS["diagonal"])}
    )
    check_lattice(tissue, (rows[0], diagonal[1]))


@pytest.mark.parametrize(
    ("adjacency", "model", "reason"),
    [
        (random_graph("weighted"), MIXED, "do not share their modes"),
        (
            np.eye(9, k=-1),
            reference.model({"x": "a - k*x + laplacian(x)"}, {"a": 1, "k": 2}, {"seen": "x^2"}),
            "cannot be diagonalized",
        ),
    ],
)
def test_without_modes_apply_still_works(adjacency, model, reason):
    filt, dense = jf.analyze(model, jf.graph(adjacency)), Dense(model, *graph_matrices(adjacency))
    fields = np.random.default_rng(0).uniform(0.5, 1.5, (2, 9))
    expected = [dense.pattern("seen", {"k": field}) for field in fields]
    assert filt.stable
    assert_close(filt.apply("seen", {"k": fields}), expected)
    gradient = jax.grad(lambda field: filt.apply("seen", {"k": field})[2])(fields[0])
    assert_close(gradient, dense.response("seen", "k")[2])
    assert filt.leading_mode().growth_rate == pytest.approx(np.linalg.eigvals(dense.a).real.max())
    with pytest.raises(jf.JaxfilterError, match=reason):
        filt.gain("seen", "k")


def test_instability_is_found_without_modes():
    model = reference.model({"x": "1 - x - 3*neighbor_mean(x) + 0.01*laplacian(x)"})
    filt = jf.analyze(model, jf.graph(random_graph("weighted")))
    assert filt.status == jf.Status.UNSTABLE
    with pytest.raises(jf.UnstableError, match="grows at rate"):
        filt.apply("x", {"x": np.zeros(9)})


@pytest.mark.slow_except("2", "3")
@pytest.mark.parametrize("states", [1, 2, 3, 5, 8, 9, 12])
def test_random_cells(states):
    for seed in range(4):
        model = random_cell(states, seed)
        dense = Dense(model, *lattice_matrices((6,), "no-flux"))
        filt, sources, covariance = check(
            model, jf.line(6), dense, "y", "x0", ["u", "k"], cells=False
        )
        check_each_mode(filt, dense, "y", "x0", "k", sources, covariance)


@pytest.mark.slow_except("3")
@pytest.mark.parametrize("states", [3, 9])
def test_float32(states, float32):
    model = random_cell(states, 0)
    dense = Dense(model, *lattice_matrices((6,), "no-flux"))
    filt, sources, covariance = check(
        model, jf.line(6), dense, "y", "x0", ["u", "k"], 1e-4, cells=False
    )
    assert filt.gain("y", "k").dtype == np.float32
    assert float(filt.variance("x0", sources).sum()) == pytest.approx(
        np.trace(covariance), rel=1e-4
    )


def test_modes_with_equal_eigenvalues_share_their_work():
    model = random_cell(5, 0)
    filt = jf.analyze(model, jf.ring(256))
    assert filt._linear.tissue_model.solver.distinct is not None
    # A no-flux line of 8 cells has the eigenvalues of every sixteenth mode of this ring.
    assert_close(filt.gain("y", "k")[:128:16], jf.analyze(model, jf.line(8)).gain("y", "k"))


def test_a_singular_cell_matrix_is_fine_if_coupling_holds_it():
    model = reference.model(
        {"x": "a - neighbor_mean(y) + 2*laplacian(x)", "y": "x - y"}, {"a": 1.0}
    )
    dense = Dense(model, *lattice_matrices((7,), "periodic"))
    check(model, jf.ring(7), dense, "y", "y", ["a", "x"])


def test_continuum_has_eigenvalue_minus_k_squared(digits):
    k = np.array([0.0, 0.3, 0.55, 4.0])
    filt = jf.analyze(digits, jf.continuum(k))
    a, spread = Dense(digits, np.zeros((1, 1)), np.ones((1, 1))).a, np.diag([0, 2.5, 1]) / 1.7**2
    assert_close(
        filt.gain("sox9", "u"), [-np.linalg.solve(a - q**2 * spread, np.ones(3))[0] for q in k]
    )
    np.testing.assert_allclose(filt.wavelengths[1:], 2 * np.pi / k[1:])
    with pytest.raises(jf.JaxfilterError, match="needs cells"):
        filt.apply("sox9", {"u": k})


@pytest.mark.parametrize("tissue", [jf.ring(5), jf.lattice(5, {1: 1.0})], ids=["real", "complex"])
def test_covariance_of_the_states(tissue):
    covariance = np.asarray(jf.analyze(MIXED, tissue).covariance(MIXED.states, ["x", "y"]))
    stencil = {(1,): 1.0} if tissue != jf.ring(5) else None
    dense = Dense(MIXED, *lattice_matrices((5,), stencil=stencil))
    whole = scipy.linalg.solve_continuous_lyapunov(dense.a, -np.eye(10))
    for k in range(5):
        basis = np.kron(np.eye(2), np.exp(2j * np.pi * k * np.arange(5) / 5)[:, None] / 5**0.5)
        assert_close(covariance[k], basis.conj().T @ whole @ basis)
