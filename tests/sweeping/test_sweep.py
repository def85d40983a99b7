"""A sweep's measures and options, against a loop over `analyze`."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.modes.passband import KINDS
from jaxfilter.sweeping import root_finder
from tests import reference
from tests.cells import MIXED

PATH = {"readout": "sox9", "input": "u"}
GRID = {"l": [1.2, 1.7, 2.5], "s0": [10.0, 11.0, 11.5, 13.0], "d_b": [2.5, 2.6]}


def test_every_measure_equals_a_loop_of_analyze(plate):
    measures = [
        "stable",
        "growth_rate",
        "steady_state",
        "peak_gain",
        "peak_wavelength",
        "passband_kind",
    ]
    measures += [
        "passband_edges",
        "total_variance",
        "gain",
        "variance",
        {"ratio": lambda f: f.steady_state["bmp"] / f.model.params["l"]},
    ]
    results = jf.sweep(plate.model, plate.tissue, GRID, measures=measures, **PATH)
    assert results["gain"].dims == (*GRID, "mode_0", "mode_1")
    assert {
        "model": "sox9-bmp-wnt",
        "dtype": "float64",
        "jaxfilter_version": jf.__version__,
        "tissue": repr(plate.tissue),
    }.items() <= results.attrs.items()
    for values in itertools.product(*GRID.values()):
        params = dict(zip(GRID, values, strict=True))
        filt, point = (
            jf.analyze(plate.model.with_params(params), plate.tissue, throw=False),
            results.sel(params),
        )
        band, variance = filt.passband("sox9", "u"), filt.variance("sox9", ["u"])
        expected = {
            "status": int(filt.status),
            "stable": filt.stable,
            "growth_rate": filt.growth_rate().max(),
            "steady_state": list(filt.steady_state.values()),
            "peak_gain": np.abs(filt.gain("sox9", "u")).max(),
            "peak_wavelength": band.peak_wavelength,
            "passband_kind": KINDS.index(band.kind),
            "passband_edges": band.edges,
            "total_variance": variance.sum(),
            "gain": filt.gain("sox9", "u"),
            "variance": variance,
            "ratio": filt.steady_state["bmp"] / params["l"],
        }
        for name, value in expected.items():
            np.testing.assert_allclose(point[name], np.asarray(value), rtol=1e-9, err_msg=name)
    assert set(results["status"].values.flat) == {0, 1}


def test_chunks_and_samples_change_nothing(digits):
    def run(values, **options):
        return jf.sweep(
            digits, jf.ring(12), values, measures=["steady_state", "peak_gain"], **PATH, **options
        )

    whole = run(GRID)
    np.testing.assert_allclose(run(GRID, chunk_size=5)["peak_gain"], whole["peak_gain"], rtol=1e-12)
    np.testing.assert_allclose(
        run(GRID, memory=1)["steady_state"], whole["steady_state"], rtol=1e-12
    )
    listed = run(
        [dict(zip(GRID, values, strict=True)) for values in itertools.product(*GRID.values())]
    )
    np.testing.assert_allclose(listed["peak_gain"], whole["peak_gain"].values.ravel(), rtol=1e-12)
    assert listed["s0"].dims == ("sample",)


def test_a_large_lattice_equals_visiting_its_modes(digits):
    tissue, distances = jf.grid((600, 600)), [0.3, 1.7]
    results = jf.sweep(
        digits, tissue, {"l": distances}, measures=["peak_gain", "peak_wavelength"], **PATH
    )
    for distance in distances:
        sizes = np.abs(jf.analyze(digits.with_params(l=distance), tissue).gain("sox9", "u"))
        assert results["peak_gain"].sel(l=distance).item() == pytest.approx(sizes.max(), rel=1e-12)
        assert results["peak_wavelength"].sel(l=distance).item() == pytest.approx(
            tissue.wavelengths.flat[sizes.argmax()]
        )


def test_classes_of_instability():
    # Without the Laplacian, the matrix is [[a, -1], [2, -1.5]].
    model = reference.model(
        {
            "x": "a*x - y + 0.05*laplacian(x) - c*laplacian(z)",
            "y": "2*x - 1.5*y + D*laplacian(y)",
            "z": "x - z*r + 0.5*r*laplacian(z)",
        },
        {"a": 0.5, "D": 0.05, "c": 0, "r": 1},
    )
    cases = {
        "none": {},
        "uniform": {"a": 2},
        "stationary": {"a": 1, "D": 10},
        "finest": {"c": 3},
        "oscillatory": {"a": 1.2, "c": -8, "D": 0, "r": 0.2},
    }
    tissue = jf.ring(20)
    results = jf.sweep(
        model,
        tissue,
        [model.params | case for case in cases.values()],
        measures=["instability", "turing"],
    )
    names = results["instability"].attrs["flag_meanings"].split()
    p = model.params | cases["oscillatory"]
    roots = np.linalg.eigvals(
        [
            [[p["a"] + 0.05 * v, -1, -p["c"] * v], [2, -1.5, 0], [1, 0, p["r"] * (0.5 * v - 1)]]
            for v in tissue.eigenvalues
        ]
    )
    mode, which = np.unravel_index(roots.real.argmax(), roots.shape)
    assert mode not in (0, 10) and roots[mode, which].imag != 0 and roots[0].real.max() < 0
    assert [names[code] for code in results["instability"].values] == list(cases)
    assert results["turing"].values.tolist() == [False, False, True, True, True]


def test_steady_states_are_shared_and_hard_ones_set_aside(monkeypatch):
    model = reference.model({"x": "a - x^2 + D*laplacian(x)"}, {"a": 1, "D": 1})
    solved, original = [], root_finder.search_kernel

    def counting(search):
        return lambda *given: (solved.append(given[-1]), original(search)(*given))[1]

    monkeypatch.setattr(root_finder, "search_kernel", counting)
    a = np.r_[-1, np.linspace(0.5, 2, 299)]
    results = jf.sweep(
        model,
        jf.ring(4),
        {"D": np.arange(1, 40), "a": a},
        measures=["steady_state"],
        chunk_size=39 * 300,
    )
    assert solved == [1, 300, 1, 1, 1]  # the median set first
    assert (results["status"] == np.where(a < 0, 2, 0)).all()
    np.testing.assert_allclose(results["steady_state"][5, :, 0], np.r_[np.nan, np.sqrt(a[1:])])


def test_which_parameters_move_the_steady_state(digits):
    def fixed(model):
        moving = jf.analyze(
            model, jf.ring(7)
        )._linear.tissue_model.structure.totals.moving_parameters
        return {name for i, name in enumerate(model.params) if i not in moving}

    assert fixed(digits) == {"d_b", "d_w", "l"}
    assert fixed(MIXED) == {"D"}


@pytest.mark.slow
def test_several_steady_states():
    model, tissue = jf.load_model("sox9-bmp-wnt-fgf"), jf.ring(8)
    found = jf.steady_states(model.with_params(u_fgf=0.1), tissue)
    assert [float(f.steady_state["sox9"]) for f in found] == pytest.approx(
        [-5.831145, 1.334968, 4.496177], abs=1e-6
    )
    assert [bool(f.stable) for f in found] == [True, False, True]
    assert jf.steady_states(model.with_params(u_fgf=0.1), tissue, nonnegative=True) == []
    flags = jf.sweep(model, tissue, {"u_fgf": [0.01, 0.1]}, measures=["multistable"])
    assert flags["multistable"].values.tolist() == [False, True]


@pytest.mark.parametrize("method", ["sobol", "latin", "random"])
def test_samples(method):
    def draw(seed):
        return jf.samples({"a": (0.01, 100), "b": (-1, 1)}, 256, method=method, seed=seed)

    assert np.array_equal(draw(1), draw(1)) and not np.array_equal(draw(1), draw(2))
    for shares in (np.log10(draw(1)["a"]) / 4 + 0.5, draw(1)["b"] / 2 + 0.5):
        counts = np.histogram(shares, 4, (0, 1))[0]
        assert counts.sum() == 256 and np.abs(counts - 64).max() <= (
            25 if method == "random" else 0
        )


def test_progress_is_quiet_unless_asked_for(capsys):
    arguments = (reference.model({"x": "a - x"}, {"a": 1}), jf.ring(4), {"a": [1, 2]})
    jf.sweep(*arguments)
    assert capsys.readouterr().err == ""
    jf.sweep(*arguments, progress=True)
    assert "sets/s" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"k_2": [1]}, {}, "Did you mean 'k2'"),
        ({"k2": []}, {}, "non-empty"),
        ({"k2": [np.nan]}, {}, "finite"),
        ({}, {}, "nothing to sweep"),
        ([{"k2": 1}, {"k3": 1}], {}, "same names"),
        ({"k2": [1]}, {"measures": ["peak"]}, "Did you mean 'peak_gain'"),
        ({"k2": [1]}, {"measures": ["peak_gain"]}, "needs readout= and input="),
        ({"k2": [1]}, {"measures": {"k2": lambda f: jnp.ones(())}}, "name of one of the results"),
        (dict.fromkeys(["k2", "k3", "k4", "k5"], np.arange(1, 2000)), {}, "store="),
    ],
)
def test_bad_sweeps(digits, values, options, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.sweep(digits, jf.ring(12), values, **options)
