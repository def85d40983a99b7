"""The files beside this one were written by release 0.1.0 (commit 7cb7257). Never rewrite them."""

import ast
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxfilter as jf
from tests.test_public_surface import surface

HERE = Path(__file__).parent


def parts(line):
    """A line of the surface as its name, what may only be extended, and what may be added to."""
    if line.startswith(("jaxfilter ", "measures: ")):
        words = line.split()
        name, words = (words[:2], words[2:]) if words[0] == "jaxfilter" else (words[:1], words[1:])
        ordered = [word for word in words if name[0] == "jaxfilter" and word[0] != "-"]
        return " ".join(name), ordered, set(words)
    name, bracket, rest = line.partition("(")
    if not bracket:
        return line, [], set()
    given = ast.parse(f"def f({rest}: ...").body[0].args
    positional = [*(f"{a.arg}/" for a in given.posonlyargs), *(a.arg for a in given.args)]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults
    named = zip([a.arg for a in given.kwonlyargs], given.kw_defaults, strict=True)
    pairs = [*zip(positional, defaults, strict=True), *named]
    shown = [f"{key}={ast.unparse(value)}" if value else key for key, value in pairs]
    required = " ".join(key for key, value in pairs if value is None)
    return name, shown[: len(positional)], {*shown, f"needs {required}", bool(given.kwarg)}


def broken(released, current):
    now = {name: rest for name, *rest in map(parts, current)}
    return [
        name
        for name, ordered, named in map(parts, released)
        if name not in now or now[name][0][: len(ordered)] != ordered or not named <= now[name][1]
    ]


def test_the_surface_contains_the_released_one():
    assert broken((HERE / "surface.txt").read_text().splitlines(), surface()) == []


@pytest.mark.parametrize(
    "changed", ["g(a, b=1)", "f(b=1)", "f(a, c=2, b=1)", "f(a, b=2)", "f(a, b=1, *, c)"]
)
def test_a_break_would_be_seen(changed):
    assert broken(["f(a, b=1)"], [changed]) == ["f"]
    assert broken(["f(a, b=1)"], ["f(a, b=1, c=2, *, d=3)"]) == []


def test_a_model_file_opens_whole(tmp_path):
    model = jf.load_model(HERE / "switch.toml")
    assert (model.name, model.description) == ("switch", "Two genes that repress each other")
    assert model.params == {"α": 4, "n": 2, "D": 0.1} and model.start == {"u": 1.5, "v": 1}
    jf.save_model(model, tmp_path / "again.toml")
    assert (tmp_path / "again.toml").read_text("utf-8") == (HERE / "switch.toml").read_text("utf-8")


@pytest.fixture
def resume(tmp_path):
    with zipfile.ZipFile(HERE / "half_finished.zarr.zip") as archive:
        archive.extractall(tmp_path / "s.zarr")
    return lambda **options: jf.sweep(
        jf.load_model(HERE / "switch.toml"),
        jf.ring(6),
        {"α": np.arange(2, 18) * 0.75, "n": [2.0, 3.0, 4.0]},
        readout="u",
        input="α",
        measures=["stable", "steady_state", "peak_gain"],
        store=tmp_path / "s.zarr",
        **options,
    )


def test_a_half_finished_store_resumes_as_it_was_begun(resume, tmp_path):
    """That release took Newton's root, which for most of these switches is the saddle."""
    begun = xr.open_zarr(tmp_path / "s.zarr", chunks=None, consolidated=False)
    assert (begun["status"] < 0).mean() == 0.5
    results = resume()
    for name, expected in json.loads((HERE / "switch_results.json").read_text()).items():
        np.testing.assert_allclose(results[name], expected, rtol=1e-10, err_msg=name)


def test_a_store_is_not_finished_by_another_rule(resume):
    with pytest.raises(jf.JaxfilterError, match="differs in: steady"):
        resume(steady="flow")
