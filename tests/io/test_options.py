"""The loaders' options: each is declared once, and one that a file does not use is reported."""

import dataclasses
import inspect
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.cli.fields import FieldOptions
from jaxfilter.cli.output import warnings_as_messages
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import UnusedOptionWarning, warn
from jaxfilter.io.options import OPTIONS

HARMLESS = {
    "boundary": "fixed",
    "contact_weights": True,
    "decimal": ".",
    "directed": False,
    "edge_type": "all",
    "encoding": "utf-8",
    "gap": 1,
    "id_column": False,
    "index": False,
    "missing": 0.0,
    "parallel_edges": "sum",
    "transpose": False,
    "weighted": False,
}


def keywords(loader):
    return inspect.signature(loader).parameters.keys()


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("edges.csv").write_text("source,target\n1,2\n2,3\n")
    Path("centroids.csv").write_text("id,x,y\n1,0,0.5\n2,1,0.5\n3,0.5,1.5\n")
    Path("network.json").write_text('{"a": ["b"], "b": ["a"]}')
    Path("profile.csv").write_text("1.5\n2.5\n3.5\n")
    np.save("matrix.npy", 1 - np.eye(3))
    np.save("labels.npy", np.kron(np.arange(1, 13).reshape(3, 4), np.ones((6, 6), int)))
    np.save("mask.npy", np.pad(np.ones((12, 14), int), 2))


@pytest.mark.parametrize(
    ("loader", "file", "used"),
    [
        (
            jf.load_tissue,
            "edges.csv",
            "decimal directed edge_type encoding parallel_edges transpose weighted",
        ),
        (jf.load_tissue, "centroids.csv", "decimal encoding id_column transpose"),
        (jf.load_tissue, "network.json", "directed encoding parallel_edges transpose weighted"),
        (jf.load_tissue, "matrix.npy", "directed transpose weighted"),
        (jf.load_tissue, "labels.npy", "contact_weights gap transpose"),
        (jf.load_tissue, "mask.npy", "boundary"),
        (jf.load_field, "profile.csv", "decimal encoding index missing"),
        (jf.load_field, "matrix.npy", "missing"),
    ],
)
def test_exactly_the_options_that_a_file_does_not_use_warn(loader, file, used):
    given = {name: value for name, value in HARMLESS.items() if name in keywords(loader)}
    with pytest.warns(UnusedOptionWarning) as caught:
        loader(file, **given)
    assert [w.message.option for w in caught] == [n for n in given if n not in used.split()]


def test_every_option_is_a_keyword_of_a_loader_and_has_a_flag():
    assert OPTIONS.keys() <= keywords(jf.load_tissue) | keywords(jf.load_field)
    flags = {f.name for group in (TissueOptions, FieldOptions) for f in dataclasses.fields(group)}
    assert OPTIONS.keys() - flags == {"missing"}


def test_a_text_flag_warns_only_if_no_file_uses_it(capsys):
    for tissue, count in (("edges.csv", 0), ("matrix.npy", 2)):
        np.save("field.npy", np.ones(3))
        flags = TissueOptions(tissue=Path(tissue), decimal=".")
        with warnings_as_messages():
            flags.with_fields([Path("field.npy")], FieldOptions())
        assert capsys.readouterr().err.count("Warning: --decimal does not apply") == count


def test_a_command_prints_input_warnings_at_once_and_passes_others_on(capsys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        handler = warnings.showwarning
        with warnings_as_messages():
            warn("Give gap=2.")
            assert capsys.readouterr().err == "Warning: Give --gap 2.\n"
            warnings.warn("other", RuntimeWarning, stacklevel=1)
        assert warnings.showwarning is handler
    assert [w.category for w in caught] == [RuntimeWarning]
