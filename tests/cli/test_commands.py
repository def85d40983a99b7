"""Each command, called in this process."""

import csv
from pathlib import Path

import libsbml
import numpy as np
import pytest
import tifffile
from PIL import Image

import jaxfilter as jf
from jaxfilter.cli.paper.command import FIGURES
from tests.io.test_sbml import cell, ruled
from tests.io.test_tissue_files import LABELS


def is_a_picture(path):
    with Image.open(path) as image:
        return len(np.unique(np.asarray(image.convert("L")))) > 50


def test_help_version_and_models(cli, digits):
    assert "analyze" in cli("--help")[0] and jf.__version__ in cli("--version")[0]
    assert len(cli("models --json")[0]) == 13
    Path("mine.toml").write_text(cli("models sox9-bmp-wnt")[0])
    assert jf.load_model("mine.toml") == digits


def test_demo(cli):
    found, _ = cli("demo --json")
    assert (
        found["stable"] and found["passband"] == "bandpass" and is_a_picture("jaxfilter-demo.png")
    )


def test_analyze(cli):
    found, _ = cli("analyze sox9-bmp-wnt --grid 40x40 --spacing 7 -o modes.csv --json")
    assert (found["peak_gain"], found["peak_wavelength"]) == pytest.approx((4.882452, 80))
    assert (
        is_a_picture(found["picture"]) and len(Path("modes.csv").read_text().splitlines()) == 1601
    )
    table, error = cli("analyze sox9-bmp-wnt --set s0=10", code=1)
    assert "0.378" in table and "wavelength 4.952 and grows at rate 0.3782" in error


def test_apply_linearizes_about_the_mean_and_says_so(cli, plate):
    field = np.random.default_rng(0).integers(0, 256, (40, 40), "uint8")
    Image.fromarray(field).save("in.png")
    table, warnings = cli("apply sox9-bmp-wnt in.png --rescale 0:0.02 -o out.npy")
    field = 0.02 * (field - field.min()) / np.ptp(field)
    assert (
        f"mean, u = {field.mean():.6g}" in table
        and not warnings
        and is_a_picture("jaxfilter-apply.png")
    )
    expected = jf.analyze(plate.model.with_params(u=field.mean()), plate.tissue).apply(
        "sox9", {"u": field}
    )
    np.testing.assert_allclose(np.load("out.npy"), expected, rtol=1e-12)


def test_apply_to_a_state_takes_its_mean_too(cli):
    Path("m.toml").write_text('[equations]\nx = "1 - x^2"')
    Path("in.csv").write_text("2.5\n3.5\n")
    cli("apply m.toml in.csv -o out.csv")
    np.testing.assert_allclose(jf.load_field("out.csv"), [2 - 0.125, 2 + 0.125])


def test_apply_on_segmented_cells_warns_and_checks(cli):
    tifffile.imwrite("labels.tif", LABELS)
    tifffile.imwrite(
        "image.tif",
        np.arange(12, dtype="uint8").reshape(3, 4),
        imagej=True,
        resolution=(2, 2),
        metadata={"unit": "um"},
    )
    found, warnings = cli(
        "apply notch-mi image.tif --tissue labels.tif --rescale 6:12 --check --json"
    )
    assert "turns a positive state negative" in warnings and "0.5 um" in found["note"]
    assert found["relative_error"] > 0.05 and 0 < found["trusted_amplitude"] < 1
    assert [
        row["id"] for row in csv.DictReader(Path(found["output"]).read_text().splitlines())
    ] == ["2", "5", "9", "70"]


def test_sweep(cli):
    line = (
        "sweep sox9-bmp-wnt --ring 12 --vary s0=10:12:3 --vary l=1,1.7 --measure "
        "stable,steady_state --json"
    )
    found, _ = cli(line)
    rows = list(csv.DictReader(Path(found["output"]).read_text().splitlines()))
    assert found["sets"] == 6 and is_a_picture(found["picture"])
    assert (rows[3]["s0"], rows[3]["l"], rows[3]["status"], rows[1]["status"]) == (
        "11.0",
        "1.7",
        "ok",
        "unstable",
    )
    assert float(rows[3]["steady_state_sox9"]) == pytest.approx(10.175289)
    assert cli(line + " -o s.zarr")[0]["status"] == found["status"]
    assert "different sweep" in cli(line.replace(" --json", " -o s.zarr --set k2=2"), code=1)[1]
    assert (
        cli(
            "sweep sox9-bmp-wnt --ring 12 --vary s0=10:12 --vary l=1:2 --samples 6 --measure "
            "stable,steady_state --json"
        )[0]["sets"]
        == 6
    )


def test_fit(cli, plate):
    line = (
        "fit sox9-bmp-wnt --wavelength 20 --peak-gain 3 --free d_b=0.1:50 --free d_w=0.1:50 "
        "--free s0=9:13"
    )
    assert (
        "closest" in cli(line.replace("0.1:50", "1:3"), code=1)[1]
        and not Path("jaxfilter-fit.toml").exists()
    )
    found, _ = cli(line + " --json")
    assert found["success"] and is_a_picture(found["picture"])
    band = jf.analyze(jf.load_model(found["output"]), plate.tissue).passband("sox9", "u")
    assert (float(band.peak_wavelength), float(band.peak_gain)) == pytest.approx((20, 3), rel=0.01)


def test_simulate(cli):
    found, _ = cli(
        "simulate sox9-bmp-wnt --set s0=10 --ring 128 --time 40 --frames 3 --animation a.gif --json"
    )
    frames = np.load(found["output"])
    assert frames.shape == (3, 128) and frames[-1].std() > 20 * frames[0].std()
    with Image.open("a.gif") as animation:
        assert animation.n_frames == 3 and is_a_picture(found["picture"])


def test_convert(cli):
    Path("m.xml").write_text(libsbml.writeSBMLToString(cell()))
    cli("convert m.xml --diffuse A=0.4 --contact outside=B")
    assert (
        jf.load_model("m.toml").params
        == jf.load_sbml("m.xml", diffusion={"A": 0.4}, contact={"outside": "B"}).params
    )
    assert "may have been edited" in cli("convert m.xml", code=1)[1]


@pytest.mark.slow_except("image-filters", "modes-1d")
@pytest.mark.parametrize("name", FIGURES)
def test_paper(cli, name):
    assert is_a_picture(cli(f"paper {name} --json")[0][name])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("analyze sox9", "Unknown model"),
        ("analyze sox9-bmp-wnt --set k_2=1", "Did you mean 'k2'"),
        ("analyze sox9-bmp-wnt --set k2=1,5", "decimals with a point"),
        ("analyze sox9-bmp-wnt --ring 5 --grid 3x3", "one tissue"),
        ("analyze sox9-bmp-wnt -o modes.xls", "End its name with"),
        ("analyze bad.toml", "equation for x, at position 4"),
        ("analyze none.toml --ring 3", "No steady state"),
        ("analyze escape.toml", r"'\x1b[31m'"),
        ("apply sox9-bmp-wnt two.csv", "with --column (a, b)"),
        ("apply sox9-bmp-wnt two.csv --column a --ring 5", "--resample"),
        ("apply sox9-bmp-wnt nan.npy", "NaN"),
        ("fit sox9-bmp-wnt --free l=1:2", "Give a target"),
        ("sweep sox9-bmp-wnt --vary l=1:2", "LOW:HIGH:COUNT"),
        ("paper digit", "Unknown figure"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(cli, line, message):
    files = {
        "bad.toml": "x = 'x +'",
        "none.toml": "x = '1 + x^2'",
        "escape.toml": '"\\u001b[31m" = "1"',
    }
    for name, text in files.items():
        Path(name).write_text(f"[equations]\n{text}")
    Path("two.csv").write_text("a,b\n1,2\n3,4\n")
    np.save("nan.npy", [1, np.nan])
    before = set(Path().iterdir())
    printed, error = cli(line, code=1)
    assert error.startswith("Error: ") and message in error and "\x1b" not in error
    assert not printed and set(Path().iterdir()) == before


@pytest.mark.slow
def test_another_stable_state_is_offered_and_can_be_chosen(cli):
    Path("m.toml").write_text('[equations]\nu = "4/(1 + v^2) - u"\nv = "4/(1 + u^2) - v"\nw = "u"')
    found, warning = cli("analyze m.toml --ring 4 --start u=2 --json")
    (flags,) = found["other_stable_states"]
    assert found["steady_state"]["u"] == pytest.approx(2 + 3**0.5) and found["set_aside"] == ["w"]
    assert f"another stable state. To use it, add: {flags}" in warning
    found, _ = cli(f"analyze m.toml --ring 4 {flags} --json")
    assert found["steady_state"]["u"] == pytest.approx(2 - 3**0.5)
    found, _ = cli("analyze m.toml --ring 4 --start u=1.5 --steady nearest --json", code=1)
    assert found["status"] == "unstable" and len(found["other_stable_states"]) == 2


def test_a_timed_stimulus(cli):
    document = ruled({"x": "piecewise(2, time > 5, 1) - x"}, {"x": 0})
    Path("m.xml").write_text(libsbml.writeSBMLToString(document))
    assert "with --at-time" in cli("analyze m.xml", code=1)[1]
    found, _ = cli("analyze m.xml --at-time 6 --diffuse x=1 --ring 8 --json")
    assert found["steady_state"] == {"x": 2} and found["passband"] == "lowpass"


@pytest.mark.slow
def test_files_are_described_and_no_flag_is_passed_over(cli):
    Path("e.csv").write_text("frame,from,to,distance\n0,1,2,5.5\n0,2,3,4\n1,1,3,4\n")
    assert "--tissue-rows frame=0" in cli("analyze autoregulation --tissue e.csv", code=1)[1]
    table, warnings = cli("analyze autoregulation --tissue e.csv --tissue-rows frame=0 --gap 2")
    assert "cells = 3, edges = 2" in table
    assert "--no-weighted" in warnings and "--gap does not apply" in warnings
    assert "--kind was not used" in cli("analyze autoregulation --ring 4 --kind edges")[1]
    tifffile.imwrite("labels.tif", LABELS)
    Path("u.csv").write_text("u\n1\n1\n1\n1\n")
    assert "header" not in cli("apply autoregulation u.csv --tissue labels.tif --header")[1]


def test_onset(cli):
    found, _ = cli("onset brusselator --vary D=1:50 --continuum 0:3 --at 8 --json")
    assert found["value"] == pytest.approx(7.464102) and found["patterns"] == ["spots"]
    assert found["supercritical"] and is_a_picture(found["picture"])
    found, warned = cli("onset keller-segel --vary c=1:9 --continuum 0:3 --at 4 --json")
    assert "amplitude" not in found and "subcritical" in warned
    found, _ = cli("onset brusselator --vary b=1:9 --continuum 0:3 --along a=0.5,2 --json")
    assert found["kind"] == ["hopf", "turing"] and is_a_picture(found["picture"])
    assert "no threshold" in cli("onset brusselator --vary D=1:2 --continuum 0:3", 1)[1]


def test_screen(cli):
    flags = "--continuum 0.001:30 --samples 2000 --require 'A->A' --edges 3:4 --range D=10:1000"
    found, _ = cli(f"screen 2 {flags} --examples best --json")
    with Path(found["output"]).open() as file:
        first = next(csv.DictReader(file))
    assert float(first["share"]) == found["leading"][0]["share"] > 0
    assert first["edges"].startswith("A->A") and is_a_picture(found["picture"])
    example = f"best/network-{first['network']}.toml"
    assert "unstable" in cli(f"analyze {example} --continuum 0.001:30", 1)[1]
    assert "--edges, --require or --forbid" in cli("screen 4", 1)[1]


def test_solve_and_held_cells(cli):
    line = "source-diffusion-decay --line 200 --spacing 5 --physical --held c=2@left"
    found, _ = cli(f"solve {line} --json")
    assert found["stable"] and "physical" in found["units"] and is_a_picture(found["picture"])
    assert np.loadtxt(found["output"], delimiter=",", skiprows=1)[20] == pytest.approx(
        2 / np.e, 1e-3
    )
    assert cli(f"simulate {line} --time 10 --json")[0]["final_range"][1] == 2


def test_molecular_noise(cli):
    found, _ = cli("analyze brusselator --ring 40 --volume 500 --json")
    variance = jf.analyze(jf.load_model("brusselator"), jf.ring(40)).variance(
        "u", jf.Molecular(500)
    )
    assert found["cell_variance"] == pytest.approx(float(variance.mean()))
    cli("sweep brusselator --ring 40 --volume 500 --vary D=2:9:4")
    assert "noise_wavelength" in Path("jaxfilter-sweep.csv").read_text()
