"""`apply` on a large graph, beside PyGSP's Chebyshev filter at the same accuracy."""

from collections.abc import Iterator

import numpy as np
import pygsp
import scipy.fft
import scipy.sparse

import jaxfilter as jf
from benchmarks.cells import digit_system, no_flux_eigenvalues
from benchmarks.measure import Row, check, once, peak_memory, timed
from benchmarks.modes import numpy_gain


def _row(size: int) -> Row:
    """A square grid given as a plain graph, so that the exact answer is known."""
    model = jf.load_model("sox9-bmp-wnt")
    system, state = digit_system(model.params)
    chain = scipy.sparse.diags_array([np.ones(size - 1)] * 2, offsets=[1, -1])
    adjacency, field = (
        scipy.sparse.kronsum(chain, chain).tocsr(),
        np.random.default_rng(0).normal(size=(size, size)),
    )
    gains = numpy_gain(system, no_flux_eigenvalues(size).ravel()).reshape(size, size)
    exact = scipy.fft.idctn(gains * scipy.fft.dctn(field)).ravel()
    setup, filt = once(lambda: jf.analyze(model, jf.graph(adjacency)))

    def run() -> np.ndarray:
        return np.asarray(filt.apply("sox9", {"u": field.ravel()}, tolerance=1e-8)) - state[0]

    ours = timed(run)
    check(ours.result, exact, 1e-7)
    error = np.linalg.norm(ours.result - exact)

    graph = pygsp.graphs.Graph(adjacency)
    graph.estimate_lmax("bounds")  # 8, which is tight here
    kernel = pygsp.filters.Filter(graph, lambda x: numpy_gain(system, -np.atleast_1d(x)))

    def series_error(order: int) -> float:
        series = pygsp.filters.approximations.compute_cheby_coeff(kernel, m=order)
        series[0] /= 2
        values = np.polynomial.chebyshev.chebval(
            -2 * no_flux_eigenvalues(size)[::4, ::4] / graph.lmax - 1, series
        )
        return float(np.sqrt(((values - gains[::4, ::4]) ** 2).mean()) * size)

    order = next(order for order in range(100, 2000, 4) if series_error(order) <= error)
    theirs = timed(lambda: kernel.filter(field.ravel(), order=order), warm_up=False)
    check(theirs.result, exact, 1e-7)
    note = f"at equal error; the graph took {setup:.1f} s to make"
    return Row(
        f"apply, graph of {size**2:,} cells",
        ours.seconds,
        f"PyGSP, order {order}",
        theirs.seconds,
        ours.first_seconds,
        peak_memory(run),
        note,
    )


def graphs() -> Iterator[Row]:
    """Large graphs, without modes"""
    yield from map(_row, (316,))
