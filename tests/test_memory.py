"""Jobs that are too large for the memory, and compiled code that is no longer needed."""

import gc
import tracemalloc
import weakref

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import splu

import jaxfilter as jf
from jaxfilter.bifurcation import onset
from jaxfilter.nonlinear import deterministic, simulate
from jaxfilter.runtime.caching import in_memory
from jaxfilter.runtime.tracing import compiled
from jaxfilter.screening.topologies import enumerate_networks
from jaxfilter.solvers.fill_in import factor_entries
from jaxfilter.validation import limits
from tests import reference

MODEL = reference.model(
    {"x": "u - x + a*x - y + laplacian(x)", "y": "3*x - 2*y + 20*laplacian(y)"}, {"u": 1, "a": 1}
)
BISTABLE = reference.model({"x": "3/(1 + y^3) - x", "y": "3/(1 + x^3) - y"}, {})
PATH = {"readout": "x", "input": "u"}
RING = ["A-B", "B-C", "C-D", "D-E", "E-F", "F-A"]
MANY = np.linspace(1, 2, 10**5)


@pytest.fixture
def little_memory(monkeypatch):
    """64 MiB are free."""
    monkeypatch.setattr(limits, "_resident_bytes", lambda: 0)
    monkeypatch.setattr(limits, "host_memory", lambda: limits.USUAL_BYTES + 2**26)


def sheet(side):
    return jf.grid((side, side))


def field(*shape):
    return np.broadcast_to(1.0, shape)


def random_graph(cells, **options):
    targets = np.random.default_rng(0).integers(cells, size=4 * cells)
    links = scipy.sparse.coo_array((np.ones(4 * cells), (np.arange(4 * cells) // 4, targets)))
    links.setdiag(0)
    return jf.graph(links.tocsr(), **options)


TOO_LARGE = {
    "Drawing": lambda: jf.samples({"a": (1, 2)}, 10**9),
    "Looking through": lambda: jf.networks(6, require=RING, edges=(6, 9)),
    "The result for": lambda: jf.screen(jf.networks(signs=np.ones((10**5, 4, 4))), sheet(4)),
    "The sweep of .* store=": lambda: jf.sweep(MODEL, sheet(4), {"a": MANY, "u": MANY}),
    "The sweep of .* chunk_size": lambda: jf.sweep(
        MODEL, sheet(4), {"a": MANY, "u": MANY}, store="s.zarr", chunk_size=10
    ),
    "One chunk": lambda: jf.sweep(MODEL, sheet(4), {"a": MANY, "u": MANY}, chunk_size=10**8),
    "One parameter set": lambda: jf.sweep(
        MODEL, sheet(1000), {"a": [1]}, measures="gain", memory=2**20, **PATH
    ),
    "Simulating": lambda: jf.simulate(MODEL, sheet(1000), times=[1]),
    "Solving": lambda: jf.solve(MODEL, sheet(500), {"u": field(500, 500)}),
    "A curve": lambda: jf.onset(MODEL, sheet(4), "a", (1, 3), along={"u": field(10**6)}),
    "A fit": lambda: jf.fit(
        MODEL, sheet(16), jf.Wavelength(8), free={"a": (0, 1)}, starts=10**9, **PATH
    ),
    "A search": lambda: jf.steady_states(BISTABLE, sheet(4), starts=10**9),
    "The spectrum": lambda: jf.analyze(MODEL, jf.ring(10**6)),
    "The result by mode": lambda: jf.analyze(MODEL, sheet(40)).gain("x", "u", frequency=MANY),
    "The pattern": lambda: jf.analyze(MODEL, sheet(40)).apply("x", {"u": field(10**5, 40, 40)}),
    "The inversion": lambda: jf.invert(jf.analyze(MODEL, sheet(1000)), "x", "u", field(1000, 1000)),
    "Finding the modes": lambda: jf.analyze(MODEL, random_graph(1000, modes=True)),
    "The sparse LU": lambda: jf.analyze(MODEL, random_graph(8000)),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_job_that_would_not_fit_is_refused(little_memory, monkeypatch, tmp_path, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jf.JaxfilterError, match=message) as refusal:
        TOO_LARGE[message]()
    assert "needs about" in str(refusal.value) and not list(tmp_path.iterdir())


def test_what_the_process_holds_counts(monkeypatch):
    if not (held := limits._resident_bytes()):
        pytest.skip("the system does not say")
    monkeypatch.setattr(limits, "host_memory", lambda: held + 2**30)
    assert limits.fits_in_memory(2**29) and not limits.fits_in_memory(2**30)


def test_listing_networks_keeps_no_copy_for_each_relabelling():
    allowed = np.ones((6, 6, 3), bool)
    allowed[np.arange(1, 7) % 6, np.arange(6), 1] = False
    tracemalloc.start()
    found = enumerate_networks(allowed, ["diffusing"] * 6, (6, 7))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # 14 necklaces of six signs. A further edge, 5 ways from one node, leaves no symmetry.
    assert len(found) == 14 + 2**6 * 5 * 2 and peak < 2**23


def test_the_fill_in_of_an_lu_is_predicted():
    row = scipy.sparse.diags_array([1.0, -2.1, 0.9], offsets=[-1, 0, 1], shape=(60, 60))
    laplacian = scipy.sparse.kronsum(row, row)
    cell = scipy.sparse.kron([[0, 0.1], [0.1, 0]], scipy.sparse.eye_array(3600))
    whole = scipy.sparse.kron(np.eye(2), laplacian) + cell
    assert 4 * factor_entries([laplacian], np.inf) == pytest.approx(splu(whole.tocsc()).nnz, 0.3)


def test_without_room_for_implicit_steps_a_stiff_tissue_takes_chebyshevs(monkeypatch):
    monkeypatch.setattr(simulate, "implicit_numbers", lambda _: 2**50)
    monkeypatch.delattr(deterministic.implicit, "advance")
    model = reference.model({"x": "-x + 100000*laplacian(x)"}, {})
    initial = {"x": 1 + np.arange(8) % 2}
    last = jf.simulate(model, jf.ring(8), times=[1.0], initial=initial).state["x"]
    np.testing.assert_allclose(last, 1.5 / np.e, rtol=1e-3)


@pytest.mark.slow
def test_a_long_curve_of_thresholds_is_found_in_batches(monkeypatch):
    monkeypatch.setattr(onset, "_ENTRIES_AT_ONCE", 2**13)
    model = reference.model({"x": "(a - b)*x - x^3 + laplacian(x)"}, {"a": 0, "b": 1})
    values = np.linspace(1, 2, 37)
    found = jf.onset(model.with_start(x=0), jf.ring(4), "a", (0, 3), along={"b": values})
    np.testing.assert_allclose(found.value, values, rtol=1e-9)


class Model:
    pass


def test_code_is_kept_for_the_models_used_last_and_freed_for_the_rest():
    traced = []

    @compiled("model", "readout")
    def core(model, readout, x):
        traced.append(readout)
        return x + 1

    favourite, others = Model(), weakref.WeakSet()
    for _ in range(3 * in_memory.MODELS):
        others.add(model := Model())
        core(favourite, "favourite", 1.0), core(model, "other", 1.0)
    for _ in range(2):
        for readout in range(2 * in_memory.MODELS):
            core(favourite, readout, 1.0)
    gc.collect()
    assert traced.count("favourite") == traced.count(0) == 1 and len(others) <= in_memory.MODELS


def test_programs_for_many_shapes_are_freed(monkeypatch):
    monkeypatch.setattr(in_memory, "_SHAPES", 3)
    client, core = jax.devices()[0].client, compiled()(lambda x: x + 1)
    core(1.0), gc.collect()
    before = len(client.live_executables())
    for size in range(20):
        core(np.ones(size))
    gc.collect()
    assert len(client.live_executables()) - before <= 4
