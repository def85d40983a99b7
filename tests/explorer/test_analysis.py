"""The explorer's computations, without a browser."""

import jax
import numpy as np
import pytest
from PIL import Image

import jaxfilter as jf
from jaxfilter.explorer import charts
from jaxfilter.explorer.analysis import ExplorerAnalysis
from jaxfilter.explorer.thresholds import describe_intervals, unstable_intervals
from tests import reference
from tests.cells import MIXED
from tests.reference import assert_close


def test_no_value_compiles(caplog):
    model = reference.model({"x": "a + b*x^2 - x + D*laplacian(x)"}, {"a": 0.1, "b": 1, "D": 1})
    analysis = ExplorerAnalysis(model.with_start(x=0), jf.grid((6, 5)), "x", "a")
    with jax.log_compiles():
        views = [
            analysis.view(analysis.initial._replace(params=model.params | changes))
            for changes in ({"a": 0.2}, {"a": 1.0}, {"D": -1.0}, {"a": 0.0, "b": -1e9})
        ]
    assert not [record for record in caplog.records if "Compiling" in record.message]
    assert [view.verdict[:8] for view in views] == ["Stable: ", "No stead", "Unstable", "Stable: "]
    assert_close(views[0].gain[0, 0], 0.2**-0.5)
    for view in views[1:3]:
        assert view.gain is view.variance is view.pattern is None and not (view.band or view.edges)
    assert views[1].growth is None and views[2].growth.max() > 0 and analysis.transport == ["D"]


@pytest.mark.slow
def test_a_tissue_without_modes_still_has_a_pattern():
    tissue = jf.delaunay(np.random.default_rng(0).random((12, 2)))
    analysis = ExplorerAnalysis(MIXED, tissue, "x", "a", np.linspace(1.9, 2.1, 12))
    view = analysis.view(analysis.initial)
    assert view.is_stable and view.gain is view.growth is None and "modes" in view.band
    assert_close(
        view.pattern, jf.analyze(MIXED, tissue).apply("x", {"a": np.linspace(1.9, 2.1, 12)})
    )


@pytest.mark.parametrize(
    "tissue",
    [
        jf.grid((5, 7), spacing=(2, 1)),
        jf.hexagonal((6, 5)),
        jf.delaunay(np.random.default_rng(0).random((30, 2))),
        jf.grid((3, 4, 5)),
    ],
    ids=str,
)
def test_each_cell_is_drawn_where_it_is(tissue):
    places = tissue.positions
    cells, corner, size = charts._nearest_cell_image(places)
    shown = np.arange(tissue.size).reshape(tissue.shape)
    shown = shown[1].ravel() if len(tissue.shape) == 3 else shown.ravel()
    pixels = (places.reshape(tissue.size, -1)[shown, :2] - corner) / size * cells.shape[::-1]
    np.testing.assert_array_equal(cells[tuple(pixels.astype(int).T[::-1])], shown)


@pytest.mark.slow
def test_several_prepatterns_act_together():
    model, tissue = jf.load_model("brusselator"), jf.ring(12)
    noise = 0.01 * np.random.default_rng(0).normal(size=(2, 12))
    fields = dict(zip("ab", noise - noise.mean(1, keepdims=True) + [[2], [3]], strict=True))
    analysis = ExplorerAnalysis(model, tissue, "u", "a", fields)
    assert_close(
        analysis.view(analysis.initial).pattern, jf.analyze(model, tissue).apply("u", fields)
    )


def test_a_narrow_unstable_stretch_beside_the_value_is_found():
    found = unstable_intervals(lambda x: not (1.02 < x < 1.06 or x > 5), (0.1, 10), 1.0)
    np.testing.assert_allclose(found, [(1.02, 1.06), (5, 10)], 2e-5)
    assert describe_intervals(found, (0.1, 10)) == "not stable from 1.02 to 1.06 and above 5"
    assert unstable_intervals(lambda x: x > -1.5, (-2, 1), -1.0) == [
        (-2, pytest.approx(-1.5, 1e-4))
    ]


def test_segmented_cells_keep_their_shapes(tmp_path):
    labels = np.ones((12, 20), np.uint8)
    labels[:, 17:], labels[10:, :17] = 2, 3
    Image.fromarray(labels).save(tmp_path / "cells.png")
    chart = charts.field_chart(jf.load_tissue(tmp_path / "cells.png", kind="labels"), "")
    np.testing.assert_array_equal(chart._cells, labels - 1)
    lines = chart.plot.select_one({"name": "outlines"}).data
    ends = np.c_[lines["x"], lines["y"]].reshape(-1, 3, 2)[:, :2].tolist()
    assert [[16.5, -0.5], [16.5, 11.5]] in ends and [[-0.5, 9.5], [16.5, 9.5]] in ends
