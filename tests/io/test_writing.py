"""Writing models and results, and reading them back."""

import csv
import random
from pathlib import Path

import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.cell.model import Labels
from jaxfilter.cell.text_models import text_model
from jaxfilter.io.models import builtin_file
from tests.cell.test_models import SIGNALS, f, g
from tests.cells import MIXED
from tests.warning_checks import warns_if


@pytest.mark.parametrize("suffix", [".csv", ".NPY", ".tif"])
def test_fields_load_back(tmp_path, suffix):
    field = np.random.default_rng(0).normal(size=(3, 4))
    jf.save_field(tmp_path / f"a{suffix}", field)
    np.testing.assert_array_equal(
        jf.load_field(tmp_path / f"a{suffix}"), field.astype("f4") if suffix == ".tif" else field
    )
    assert [path.name for path in tmp_path.iterdir()] == [f"a{suffix}"]


def test_modes_as_a_table(tmp_path, plate):
    jf.save_modes(tmp_path / "a.csv", plate, {"gain": plate.gain("sox9", "u")})
    row = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))[7]
    assert {k: float(v) for k, v in row.items()} == pytest.approx(
        {"mode_0": 0, "mode_1": 7, "wavelength": 80 / 7, "gain": -4.882452}
    )


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    tissue = jf.graph(1 - np.eye(3), ids=["=1+1", "@x", "plain"])
    jf.save_field(tmp_path / "a.csv", [1.0, -2.0, 3.0], tissue, name="+y")
    assert (tmp_path / "a.csv").read_text() == "id,'+y\n'=1+1,1.0\n'@x,-2.0\nplain,3.0\n"
    np.testing.assert_array_equal(jf.load_field(tmp_path / "a.csv", tissue), [1, -2, 3])


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(path, _):
        Path(path).write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "a.npy").write_text("old")
    monkeypatch.setattr(np, "save", fail)
    with pytest.raises(jf.JaxfilterError, match="No space left"):
        jf.save_field(tmp_path / "a.npy", np.ones(3))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_any_saved_model_loads_back_equal(tmp_path):
    rng = random.Random(0)
    for _ in range(100):
        state, first, second, readout = rng.sample(
            ["x", "N", "lambda", "β", "k_2", "Ωmax", "exp", "format", "name"], 4
        )
        words = "".join(rng.choices('ab "\\\n\t#=é\u2212\xa0\x7f\x01😀', k=6))
        params = {
            first: rng.uniform(-1, 1) * 10.0 ** rng.randint(-300, 300),
            second: rng.randint(0, 9),
        }
        equations = {state: f"{first} -\n {second}*{state} + laplacian({state}^2)"}
        model = text_model(
            equations,
            {readout: f"\u2212{state}"},
            params,
            {state: rng.random()},
            Labels(words, words, readout),
        )
        jf.save_model(model, tmp_path / "m.toml")
        assert jf.load_model(tmp_path / "m.toml") == model


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_model_files_as_editors_save_them(tmp_path, digits, encoding):
    text = "# größe\n" + builtin_file("sox9-bmp-wnt").replace("= -1.0", "= \u20131.0")
    (tmp_path / "M.TOML").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    with warns_if(encoding == "cp1252", "read as Windows-1252"):
        assert jf.load_model(tmp_path / "M.TOML") == digits


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            '[parameters]\na = 0,5\n[equations]\nx = "a - x"',
            "line 2.*\n.*0,5\nWrite decimals with a point",
        ),
        ('[equation]\nx = "-x"', "Did you mean 'equations'"),
        ("[equations]\nx = -x", "straight quotes"),
        ('[parameters]\na = "1"\n[equations]\nx = "a - x"', "one real number"),
        ('format = 4\n[equations]\nx = "-x"', "Upgrade"),
        ('name = "m"', r"no \[equations\]"),
    ],
)
def test_bad_model_files(tmp_path, text, message):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.load_model(tmp_path / "m.toml")


def test_what_cannot_be_loaded_or_saved(tmp_path):
    with pytest.raises(jf.JaxfilterError, match="Did you mean 'notch-mi'"):
        jf.load_model("notch_mi")
    with pytest.raises(jf.JaxfilterError, match="Python functions"):
        jf.save_model(
            jf.Model(f, g, states=["x", "y"], params=MIXED.params, signals=SIGNALS),
            tmp_path / "m.toml",
        )


def test_no_name_becomes_a_formula_under_any_list_separator(tmp_path):
    rng = random.Random(0)
    ids = sorted({"".join(rng.choices('a=+@;,"\t\r\n ', k=5)) + "z" for _ in range(400)})
    jf.save_field(tmp_path / "a.csv", np.ones(len(ids)), jf.graph(np.eye(len(ids)), ids=ids))
    for separator in ",;\t":
        with (tmp_path / "a.csv").open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
        assert [cell for cell in cells if cell.lstrip().startswith(("=", "+", "@"))] == []
    tissue = jf.graph(1 - np.eye(2), ids=["a;=1+1;", "b,c"])
    jf.save_field(tmp_path / "a.csv", [1.0, 2.0], tissue)
    assert jf.load_field(tmp_path / "a.csv", tissue).tolist() == [1, 2]
