"""Several fields at once, tidy tables, pixel sizes, and images for a projector."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import jaxfilter as jf

MODEL = '[parameters]\na = 1\nb = 1\nD = 2\n[equations]\nc = "a + 3*b - c + D*laplacian(c)"\n'
MODEL += 'd = "c - 2*d"\n'
A, B = np.array([1.0, 2, 0, 1]), np.array([0.5, 1, 1.5, 1])
RING = np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0) - 2 * np.eye(4)
BOTH = np.linalg.solve(np.eye(4) - 2 * RING, A + 3 * B)
PAIRS = "--input a --prepattern a.npy --input b --prepattern b.npy"


@pytest.fixture
def cli(cli):
    Path("m.toml").write_text(MODEL)
    Path("edges.csv").write_text("source,target\n10,20\n20,30\n30,40\n40,10\n")
    rows = (f"{i},{a},{b}\n" for i, a, b in zip((40, 30, 20, 10), A[::-1], B[::-1], strict=True))
    Path("both.csv").write_text("id,left,right\n" + "".join(rows))
    np.save("a.npy", A)
    np.save("b.npy", B)
    return cli


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


@pytest.mark.parametrize(
    "line",
    [
        f"solve m.toml {PAIRS}",
        f"apply m.toml {PAIRS}",
        "apply m.toml a.npy --input a --input b --prepattern both.csv --column '' --column right",
        f"simulate m.toml {PAIRS} --time 40 --frames 3",
    ],
)
def test_every_pair_is_used_and_the_table_is_tidy(cli, line):
    assert "only the last" not in cli(f"{line} --tissue edges.csv --tidy t.csv")[1]
    rows = table("t.csv")
    if "simulate" in line:
        assert column(rows, "time").tolist() == [0] * 4 + [20] * 4 + [40] * 4
    assert [row["id"] for row in rows[-4:]] == ["10", "20", "30", "40"]
    np.testing.assert_allclose([column(rows[-4:], n) for n in "cd"], [BOTH, BOTH / 2], rtol=1e-4)


@pytest.mark.slow
def test_a_fit_uses_every_pair(cli):
    np.save("seen.npy", BOTH)
    line = f"fit m.toml --ring 4 --set D=0.3 --free D=0.1:10 --pattern seen.npy {PAIRS} --json"
    assert cli(line)[0]["parameters"]["D"] == pytest.approx(2, 5e-3)


def test_a_dropped_value_warns(cli):
    _, said = cli(
        "apply m.toml a.npy --ring 5 --ring 4 --input b --input a --rescale 0:1 --rescale 1:2"
    )
    assert all(f"{flag} was given 2 times" in said for flag in ("--ring", "--input", "--rescale"))
    assert "own --prepattern" in cli(f"solve m.toml {PAIRS} --input D", code=1)[1]
    assert "--frames" in cli("simulate m.toml --time 1 --frames 200000000000", code=1)[1]


@pytest.mark.slow
def test_a_tiff_keeps_its_pixel_size(cli):
    notes = {"axes": "ZYX", "unit": "micron", "spacing": 2}
    stack = np.random.default_rng(0).random((2, 3, 5), "f4")
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(2, 2), metadata=notes)
    found, _ = cli("apply m.toml in.tif --frame 0 --spacing file --unit mm --json")
    assert found["tissue"].endswith("spacing 0.0005 mm")
    for flags, title in (("", "2 x 3 x 5"), ("--spacing file", "spacing 2 x 0.5 x 0.5 µm")):
        found, _ = cli(f"apply m.toml in.tif --input a --frame all {flags} -o out.tif --json")
        assert title in found["tissue"].replace("x3x", " x 3 x ")
        with tifffile.TiffFile("out.tif") as file:
            assert (
                jf.pixel_size("out.tif") == (0.5, "micron") and file.imagej_metadata["spacing"] == 2
            )


@pytest.mark.parametrize(
    ("flags", "top", "gamma"), [("", 255, 1), ("--bits 16 --gamma 2.2", 65535, 2.2)]
)
def test_the_projectors_image_gives_the_wanted_pattern(cli, flags, top, gamma):
    light = 1 + 0.8 * np.outer(*(np.cos(np.pi * (np.arange(n) + 0.5) / n) for n in (4, 6)))
    rate = sum(4 * np.sin(np.pi / 2 / n) ** 2 for n in (4, 6))
    np.save("wanted.npy", 4 + (light - 1) / (1 + 2 * rate))
    found, said = cli(
        f"invert m.toml wanted.npy --input a --bounds 0:2 --size 40x20 {flags} --json"
    )
    assert (found["black"], found["white"]) == (0, 2) and "Warning" not in said
    image = np.asarray(Image.open("jaxfilter-light.png"))
    assert image.shape == (20, 40) and not image[:, :5].any() and not image[:, 35:].any()
    np.testing.assert_allclose(2 * (image[::5, 5:35:5] / top) ** gamma, light, atol=0.006)


@pytest.mark.slow
def test_a_design_that_cannot_be_shown_or_made(cli):
    assert "flat tissue" in cli("invert m.toml a.npy --tissue edges.csv", code=1)[1]
    Path("wanted.csv").write_text("c\n90\nNaN\n0\n255\n")
    assert "--rescale" in cli("invert m.toml wanted.csv --input a --bounds 0:2")[1]
