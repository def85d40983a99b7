"""The results of `screen`, against `analyze` and NumPy."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import xarray as xr

import jaxfilter as jf
from jaxfilter.screening import engine

WAVES = jf.continuum(np.r_[0, np.geomspace(1e-3, 30, 60)])
FAVOURABLE = {"D": (30, 1000), "K_A_A": (0.3, 30), "K_A_B": (1, 30), "decay_B": (0.3, 3)}
PAIRS = jf.networks(2, 2)


def rates(signs, p, x, sent=None, competitive=False, hill=2):
    """As the docs state them. `sent` is what the regulators' targets see of them."""
    names, sent, found = "ABCDE"[: len(x)], x if sent is None else sent, []
    for i, node in enumerate(names):
        u = np.array(
            [(sent[j] / p[f"K_{source}_{node}"]) ** hill for j, source in enumerate(names)]
        )
        up, down = u[signs[i] > 0], u[signs[i] < 0]
        activity = np.prod(up / (1 + up)) / np.prod(1 + down)
        if competitive:
            activity = (up.sum() if len(up) else 1) / (1 + up.sum() + down.sum())
        found.append(p[f"basal_{node}"] + p[f"rate_{node}"] * activity - p[f"decay_{node}"] * x[i])
    return np.array(found)


def matrices(signs, p, x, eigenvalues, contact=(), **kinetics):
    """For each mode, by complex steps. Contact is that of a ring."""
    steps = 1e-30j * np.eye(len(x))
    own = np.array([rates(signs, p, x + step, x + 0j, **kinetics).imag for step in steps]).T * 1e30
    sent = np.array([rates(signs, p, x + 0j, x + step, **kinetics).imag for step in steps]).T * 1e30
    spread = np.diag([p.get(f"D_{node}", 0) for node in "ABCDE"[: len(x)]])
    spread = spread + sent * np.isin(np.arange(len(x)), contact) / 2
    return own + sent + eigenvalues[:, None, None] * spread


def is_turing(each):
    growth = np.linalg.eigvals(each).real.max(axis=1)
    return growth[0] < 0 < growth.max()


def examples(family, atlas, most=6):
    able = np.flatnonzero(atlas["share"])
    assert len(able) and np.isnan(atlas["example"][atlas["share"] == 0]).all()
    for index in able[:: -(-len(able) // most)]:
        one = atlas.isel(network=index)
        p = dict(zip(one["parameter"].values, one["example"].values, strict=True))
        yield index, p, one["example_state"].values, bool(one["example_reached"])


@pytest.fixture(scope="module")
def atlas():
    return jf.screen(PAIRS, WAVES, samples=6000)


def test_two_nodes_need_an_activator_and_opposite_cross_edges(atlas):
    signs = PAIRS.signs
    may = ((signs[:, 0, 0] > 0) | (signs[:, 1, 1] > 0)) & (signs[:, 0, 1] * signs[:, 1, 0] < 0)
    assert not atlas["hits"][~may].any() and (atlas["hits"][may] > 0).sum() >= 2
    assert atlas["undecided"].max() < 0.005
    for hits, ends in zip(atlas["hits"].values, atlas["interval"].values, strict=True):
        expected = scipy.stats.binomtest(hits, 6000).proportion_ci(method="wilson")
        np.testing.assert_allclose(ends, expected, atol=1e-15)


def test_examples_through_analyze(atlas):
    for index, p, x, is_reached in examples(PAIRS, atlas, 3):
        filt = jf.analyze(PAIRS[index].with_params(p), WAVES)
        assert is_reached and filt.growth_rate()[0] < 0 and not filt.stable
        np.testing.assert_allclose(list(filt.steady_state.values()), x, 1e-9)


@pytest.mark.slow
def test_every_set_against_a_scan_for_states():
    """Without a loop on B, the states are the zeros of one function of A."""
    signs = np.array([[1, -1], [1, 0]])
    family = jf.networks(signs=signs, ranges=FAVOURABLE)
    turing = several = 0
    for values in engine.draws(family, 3, 0).T:
        p = dict(zip(family.ranges, values, strict=True))

        def state(a, p=p):
            return a, (p["basal_B"] + p["rate_B"] / (1 + (p["K_A_B"] / a) ** 2)) / p["decay_B"]

        def excess(a, p=p):
            made = p["rate_A"] / (1 + (p["K_A_A"] / a) ** 2) / (1 + (state(a)[1] / p["K_B_A"]) ** 2)
            return p["basal_A"] + made - p["decay_A"] * a

        grid = np.geomspace(5e-4, 2e3, 4000)
        changes = np.flatnonzero(np.diff(np.sign(excess(grid))))
        found = [np.array(state(scipy.optimize.brentq(excess, *grid[i : i + 2]))) for i in changes]
        turing += any(is_turing(matrices(signs, p, x, WAVES.eigenvalues)) for x in found)
        several += len(found) > 1
    assert turing > 20 and several > 20
    assert jf.screen(family, WAVES, samples=engine.DRAWS, seed=3)["hits"] == turing


FOUR = [[1, -1, 0, 0], [1, 0, 0, -1], [0, 1, 0, 0], [0, 0, 1, 0]]


@pytest.mark.slow_except("options1-tissue1-contact1")
@pytest.mark.parametrize(
    ("options", "tissue", "contact"),
    [
        ({"nodes": 3, "diffusing": 2, "edges": 4, "require": "A->A"}, WAVES, ()),
        (
            {"nodes": 2, "diffusing": 1, "contact": 1, "competitive": True, "hill": 3.5},
            jf.ring(12),
            [1],
        ),
        ({"signs": FOUR, "ranges": FAVOURABLE}, WAVES, ()),
    ],
)
def test_examples_through_numpy(options, tissue, contact):
    family = jf.networks(**options)
    kinetics = {key: options[key] for key in ("competitive", "hill") if key in options}
    for turn, (index, p, x, _) in enumerate(
        examples(family, jf.screen(family, tissue, samples=2000))
    ):
        signs = family.signs[index]
        assert np.abs(rates(signs, p, x, **kinetics)).max() < 1e-10
        each = matrices(signs, p, x, tissue.eigenvalues, contact, **kinetics)
        assert is_turing(each)
        if not turn:
            model = family[index].with_params(p).with_start(dict(zip("ABCD", x, strict=False)))
            growth = jf.analyze(model, tissue, steady="nearest").growth_rate()
            np.testing.assert_allclose(growth, np.linalg.eigvals(each).real.max(axis=1), 1e-6)


def test_passbands_and_functions():
    def by_hand(filt):
        gain = abs(filt.gain("A", "A"))
        return filt.stable & (gain.max() >= 3 * gain[0]) & (gain[-1] < gain.max() / 2**0.5)

    bands = jf.screen(PAIRS, WAVES, "bandpass", 1000, peak_ratio=3)
    np.testing.assert_array_equal(bands["hits"], jf.screen(PAIRS, WAVES, by_hand, 1000)["hits"])
    for index, p, x, _ in examples(PAIRS, bands):
        gain = np.linalg.inv(matrices(PAIRS.signs[index], p, x, WAVES.eigenvalues))[:, 0, 0]
        assert abs(gain).max() >= 3 * abs(gain[0])
    anywhere = jf.screen(PAIRS, WAVES, "bandpass", 1000, peak_ratio=3, readout="any", input="any")
    assert (anywhere["hits"] >= bands["hits"]).all() and anywhere["hits"].sum() > bands[
        "hits"
    ].sum()


@pytest.mark.slow
def test_single_precision(atlas, float32):
    assert abs(jf.screen(PAIRS, WAVES, samples=6000)["hits"] - atlas["hits"]).max() <= 1


def test_other_networks_compile_nothing(atlas, caplog):
    family = jf.networks(signs=PAIRS.signs[::-1], ranges={"rate": (1, 5)})
    with jax.log_compiles():
        jf.screen(family, jf.continuum(np.arange(9.0)), samples=100)
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_a_store_resumes(atlas, tmp_path, monkeypatch):
    path, runs, run = tmp_path / "atlas.zarr", [], engine.ScreenEngine.run
    xr.testing.assert_identical(jf.screen(PAIRS, WAVES, samples=6000, store=path), atlas)
    next(file for file in (path / "status" / "c").rglob("*") if file.is_file()).unlink()
    monkeypatch.setattr(engine.ScreenEngine, "run", lambda *given: runs.append(1) or run(*given))
    xr.testing.assert_identical(jf.screen(PAIRS, WAVES, samples=6000, store=path), atlas)
    assert len(runs) == 1
    with pytest.raises(jf.JaxfilterError, match="differs in: seed"):
        jf.screen(PAIRS, WAVES, samples=6000, store=path, seed=1)


def test_diagrams(atlas):
    captions = [text.get_text() for text in jf.plot.networks(atlas, 2).texts]
    assert (
        f"network {int(atlas['share'].argmax('network'))}\n" in captions[2] and len(captions) == 6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wanted": "Turing!"}, "Did you mean 'turing'"),
        ({"readout": "A"}, "Leave them out"),
        ({"wanted": "lowpass", "readout": "C"}, "Unknown readout"),
        ({"samples": 0}, "whole number"),
        ({"wanted": lambda filt: filt.growth_rate() > 0, "samples": 1}, "one true-or-false"),
        ({"tissue": jf.interconnection(np.ones((3, 3)))}, "graph"),
        ({"family": 3}, "jf.networks"),
    ],
)
def test_errors(options, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.screen(**{"family": PAIRS, "tissue": WAVES} | options)
