"""What makes a figure fit for print."""

import contextlib
import shlex

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial import ConvexHull

import jaxfilter as jf
from jaxfilter.cli.fit_picture import draw_fit
from jaxfilter.cli.main import run
from jaxfilter.cli.output import panels, save
from jaxfilter.cli.paper import headline
from jaxfilter.fitting.result import Fit
from jaxfilter.plot import rasters
from jaxfilter.plot.curves import Envelope
from jaxfilter.plot.lengths import ScaleBar, described_unit, length_unit
from jaxfilter.plot.phases import PHASES
from jaxfilter.plot.style import PrintFigure
from jaxfilter.tissue.geometry import Anatomy
from jaxfilter.tissue.graphs import from_adjacency
from jaxfilter.tissue.tissue import geometry_of
from tests.plot.layout import collisions

BRUSSELATOR = jf.load_model("brusselator")
GRID = jf.grid((24, 24))


@pytest.fixture
def ax():
    return Figure().subplots()


def keys(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def surface(points, triangles):
    links = scipy.sparse.eye_array(len(points))
    return from_adjacency(links, Anatomy(points, triangles=triangles), 1.0, False)


def sphere(count=600):
    points = np.random.default_rng(0).normal(size=(count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points, ConvexHull(points).simplices


@pytest.mark.parametrize(
    ("tissue", "unit"),
    [
        (jf.ring(5), "cells"),
        (jf.grid((4, 4), spacing=(8, 4), physical=True).with_unit("µm"), "µm"),
        (jf.ring(5).with_unit("mm"), "mm"),
        (jf.region(np.ones((3, 3), bool)), "pixels"),
        (jf.ring(5, spacing=2, physical=True), "length units"),
        (jf.grid((4, 4), spacing=(8, 4)), "length units"),
        (jf.continuum([1, 2]), "length units"),
    ],
    ids=str,
)
def test_units(tissue, unit):
    assert length_unit(tissue) == (tissue.unit or described_unit(repr(tissue))) == unit


def test_a_scale_bar_has_the_length_that_it_states():
    tissue = jf.grid((10, 30), spacing=8).with_unit("µm")
    figure, ((ax, bare),) = panels(1, 2)
    jf.plot.pattern(tissue, np.ones((10, 30)), ax=ax)
    jf.plot.pattern(tissue, np.ones((10, 30)), ax=bare, scale_bar=False)
    figure.draw_without_rendering()
    (bar,) = ax.findobj(ScaleBar)
    line, words = bar.get_child().get_children()
    assert words.get_text() == "50 µm" and ax.get_xlabel() == "x (µm)" and not bare.artists
    assert line.get_window_extent().width == pytest.approx(ax.bbox.width * 50 / 240, abs=5)
    assert bar.get_window_extent().y1 < ax.bbox.y0


def test_dense_modes_are_a_curve_and_directions_a_band():
    tissue = jf.grid((60, 60), "periodic")
    modes = Envelope(tissue.wavelengths)
    even = np.exp(-(np.log(np.minimum(tissue.wavelengths, 99) / 8) ** 2)).ravel()
    upper, lower = modes.bounds(even)
    assert np.array_equal(upper, lower) and even[upper].max() == even.max()
    uneven = even * (2 + np.cos(2 * np.nan_to_num(tissue.directions))).ravel()
    upper, lower = modes.bounds(uneven)
    assert modes.gap(uneven, upper, lower) == pytest.approx(2, 0.05)
    assert (uneven[upper] / even[upper])[modes.wavelengths[upper] > 2.2].min() > 2.8


def test_dispersion_is_framed_on_its_peak_and_dashed_where_it_oscillates(ax):
    k = np.geomspace(0.01, 100, 300)
    filters = [jf.analyze(BRUSSELATOR.with_params(b=b), jf.continuum(k)) for b in (3.5, 2.5)]
    for filt in filters:
        jf.plot.dispersion(filt, ax=ax)
    low, high = ax.get_ylim()
    assert filters[0].growth_rate().min() < -9000 and -5 < low < -1.25
    assert 0 < filters[0].growth_rate().max() < high < 1
    whole, solid = ax.lines[:2]
    k2 = (2 * np.pi / whole.get_xdata()) ** 2
    is_complex = (2.5 - k2 + 4 + 7 * k2) ** 2 < 4 * 3.5 * 4
    assert is_complex.any() and whole.get_linestyle() == "--" and "oscillating modes" in keys(ax)
    np.testing.assert_array_equal(np.isnan(solid.get_ydata()), is_complex)


def test_a_phase_diagram_tells_oscillation_from_stability(ax):
    flat = {"status": [[0, 1], [1, 2]], "turing": [[False, True], [False, False]]}
    results = xr.Dataset({k: (["a", "b"], v) for k, v in flat.items()}, {"a": [1, 2], "b": [1, 2]})
    mesh = jf.plot.phase_diagram(results, "turing", ax=ax).collections[0]
    assert len(np.unique(mesh.to_rgba(mesh.get_array()).reshape(4, 4), axis=0)) == 4
    assert [key.split()[0] for key in keys(ax)] == ["stable", "Turing", "cells", "no"]
    colours = {p.colour for name, p in PHASES.items() if name != "unstable"}
    greys = sorted(Image.new("RGB", (1, 1), c).convert("L").getpixel((0, 0)) for c in colours)
    assert np.diff(greys).min() > 30


@pytest.mark.parametrize("view", ["x", "-z", (1, -2, 0.5)], ids=str)
def test_a_surface_shows_the_side_that_faces_the_eye(view, ax):
    points, triangles = sphere()
    toward = np.array(rasters._direction(view))
    image = jf.plot.pattern(surface(points, triangles), points @ toward, view=view, ax=ax).images[0]
    seen = image.get_array()
    assert seen.min() > -0.25 and seen[360, 360] > 0.98
    assert seen.count() / seen.size == pytest.approx(np.pi / 4, 0.03)


def test_a_closed_surface_shows_its_back_and_an_open_one_its_face():
    points, triangles = sphere()
    embryo = rasters.projected(geometry_of(surface(points * [1, 1, 3], triangles)))
    assert [words for *_, words in embryo.captions] == ["front", "back"]
    assert len(np.unique(embryo.cells)) > 0.98 * len(points)
    assert np.ptp(embryo.extent[:2]) == pytest.approx(6, 0.02)
    cap = triangles[(points[triangles, 0] > 0.3).all(axis=1)]
    assert not rasters.projected(geometry_of(surface(points * [0.3, 1, 1], cap))).captions


def test_a_solid_is_cut_open():
    points = np.indices((7, 7, 7)).reshape(3, -1).T
    solid = jf.graph(scipy.sparse.eye_array(343), positions=points, modes=False)
    outside, inside = np.array_split(rasters.projected(geometry_of(solid)).cells, 2, axis=1)
    assert 171 in inside and 171 not in outside


def test_masked_cells_are_blank(ax):
    values = np.ma.masked_equal([[1, 2], [3, 99]], 99)
    for draw in (jf.plot.pattern, jf.plot.mode_map):
        image = draw(jf.grid((2, 2)), values, ax=ax).images[-1]
        assert image.get_array().mask[1, 1] and image.get_clim() == (1, 3)
    colours = jf.plot.overlay(jf.grid((2, 2)), {"a": values}, ax=ax).images[-1].get_array()
    assert colours[1].tolist() == [[1, 0, 0], [1, 1, 1]]


FIELD = np.ones(GRID.shape)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.plot.pattern(FIELD, GRID), "Expected a tissue"),
        (lambda: jf.plot.pattern(GRID, "u"), "real numbers"),
        (lambda: jf.plot.pattern(GRID, FIELD, ax=Figure()), "one matplotlib Axes"),
        (lambda: jf.plot.pattern(GRID, FIELD, limits=3), "two finite numbers"),
        (lambda: jf.plot.pattern(GRID, FIELD, center="0"), "center must be"),
        (lambda: jf.plot.pattern(GRID, FIELD, view="x"), "in 3D"),
        (lambda: jf.plot.pattern(surface(*sphere(9)), np.ones(9), view=30), "side to look from"),
        (lambda: jf.plot.overlay(GRID, [FIELD]), "dict"),
        (lambda: jf.plot.overlay(GRID, {"u": FIELD}, colors=["reed"]), "colors"),
        (lambda: jf.plot.kymograph(GRID, None, FIELD), "times"),
        (lambda: jf.plot.gain(BRUSSELATOR, "u", "a"), "Expected a filter"),
        (lambda: jf.plot.variance(None, "u", ["a"]), "Expected a filter"),
        (lambda: jf.plot.dispersion(GRID), "Expected a filter"),
        (lambda: jf.plot.mode_map(GRID, {"u": 1}), "real numbers"),
        (lambda: jf.plot.phase_diagram(FIELD), "jf.sweep"),
        (lambda: jf.plot.threshold(3.0), "jf.onset"),
    ],
)
def test_wrong_arguments(call, words):
    with pytest.raises(jf.JaxfilterError, match=words):
        call()


@pytest.mark.slow
def test_awkward_numbers_shapes_and_names_stay_apart():
    noise, name = np.random.default_rng(0).normal, "phosphorylated_Smad " * 3
    figure, grid = panels(2, 3, title=name * 4)
    for ax, (tissue, level, size) in zip(
        grid.flat,
        [
            (jf.grid((3, 200), spacing=2e-7).with_unit("m"), 0, 1e-12),
            (jf.grid((90, 4)), 5, 1e-8),
            (jf.line(99, spacing=123456), 1e9, 1e9),
            (jf.hexagonal((6, 6), spacing=0.001), 0, 1e30),
            (surface(*sphere(50)), 0, 1),
            (jf.grid((3, 9, 9)), -1e6, 1),
        ],
        strict=True,
    ):
        values = level + size * noise(size=tissue.shape)
        jf.plot.pattern(tissue, values, ax=ax, label=name).set_title("pattern")
    assert collisions(figure) == []
    grid[0, 0].text(1.1, 0.5, "stray", transform=grid[0, 0].transAxes)
    assert collisions(figure)


@pytest.mark.slow_except(
    "analyze brusselator --grid 24x24", "simulate brusselator --ring 24 --time 1"
)
@pytest.mark.parametrize(
    "line",
    [
        "analyze brusselator --grid 24x24",
        "sweep brusselator --grid 24x24 --vary b=1:7:9 --vary D=1:100:9:log",
        "onset brusselator --grid 24x24 --vary b=1:9",
        "simulate brusselator --ring 24 --time 1",
        "paper notch-kc",
    ],
)
def test_no_command_puts_a_label_on_another(line, tmp_path, monkeypatch):
    found = []

    def check(figure, path, **_):
        found.append(collisions(figure))
        path.touch()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(PrintFigure, "savefig", check)
    with contextlib.suppress(SystemExit):
        run(shlex.split(line))
    assert found == [[]]


@pytest.mark.parametrize("inputs", ["", "a", "ab"])
def test_a_fits_picture_has_the_data_beside_the_fit(inputs):
    noise = np.random.default_rng(3).normal(0, 0.01, (2, *GRID.shape))
    fields = {name: BRUSSELATOR.params[name] + noise[i] for i, name in enumerate(inputs or "a")}
    made = np.asarray(jf.analyze(BRUSSELATOR, GRID).apply("u", fields))
    target = jf.Pattern(made + noise[1], {"": None, "a": fields["a"], "ab": fields}[inputs])
    result = Fit(BRUSSELATOR, True, "", {}, [], -1.0, np.zeros(0), [], {}, [])
    figure = draw_fit(BRUSSELATOR, result, GRID, [target], "u", "a", "flow", 0)
    observed, fitted = (ax.images[0] for ax in figure.axes[:2])
    np.testing.assert_allclose(observed.get_array(), target.observed)
    assert observed.get_clim() == fitted.get_clim() and collisions(figure) == []
    if inputs:
        np.testing.assert_allclose(fitted.get_array(), made)
    else:
        seen, gain = (line.get_ydata() for line in figure.axes[2].lines)
        assert np.corrcoef(seen, gain)[0, 1] > 0.9


def test_files_keep_their_text_and_have_the_pixels_for_print(tmp_path):
    figure = jf.plot.pattern(GRID, FIELD, label="Sox9").figure
    figure.savefig(tmp_path / "a.svg")
    assert ">Sox9</text>" in (tmp_path / "a.svg").read_text("utf-8")
    pdf = save(figure, tmp_path / "a.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    with Image.open(save(figure, tmp_path / "a.png")) as image:
        assert image.info["dpi"][0] == pytest.approx(300, abs=0.1)


def test_the_demo_has_a_positive_input_and_a_plain_pattern():
    filt, field, made = headline.fields()
    assert filt.stable and field.min() > 0.95 * field.mean() > 0
    assert made.min() > 0 and np.ptp(made) > 0.3 * made.mean()


def test_a_sweeps_wavelengths_have_the_tissues_unit():
    model, ring = jf.load_model("brusselator"), jf.ring(40, spacing=8).with_unit("µm")
    path = {"readout": "u", "input": "a", "measures": ["peak_wavelength"]}
    results = jf.sweep(model, ring, {"b": [2.0, 2.5]}, **path)
    assert jf.plot.phase_diagram(results, "peak_wavelength").get_ylabel().endswith("(µm)")
