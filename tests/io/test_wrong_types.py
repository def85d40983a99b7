"""Each argument of the calls that make tissues and use files, given values of the wrong type."""

import contextlib
import inspect

import numpy as np
import pytest

import jaxfilter as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfilter.errors.InputWarning")

GRID, CELLS = jf.grid((3, 3)), jf.graph(1 - np.eye(3), ids=[1, 2, 3])
CALLS = [
    (jf.ring, 5),
    (jf.line, 5),
    (jf.grid, (3, 3)),
    (jf.hexagonal, (4, 4)),
    (jf.lattice, (4, 4), {(0, 1): 1}),
    (jf.region, np.tri(4)),
    (jf.continuum, [0, 1]),
    (jf.graph, np.eye(3)),
    (jf.delaunay, np.random.default_rng(0).random((9, 2))),
    (jf.interconnection, np.eye(3)),
    (jf.per_signal, GRID, {"u": GRID}),
    (jf.load_field, "field.csv", CELLS),
    (jf.load_tissue, "cells.csv"),
    (jf.load_tissue, "mask.npy"),
    (jf.pixel_size, "mask.npy"),
    (jf.save_field, "out.csv", np.ones(3), CELLS),
    (GRID.to_modes, np.ones((3, 3))),
    (GRID.mode, (0, 1)),
    (GRID.with_unit, "mm"),
]
ODD = [None, "no", 2.5, True, [1, "a"], {"a": "b"}, np.ones((2,) * 4), 1j, [[1, 2], [3]], GRID]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0].__name__)
def test_any_argument_is_taken_or_gets_our_error(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "field.csv").write_text("id,v\n1,1.5\n2,2.5\n3,3.5\n")
    (tmp_path / "cells.csv").write_text("id,x,y\n1,0,0.5\n2,1,0.5\n3,0.5,1.5\n")
    np.save("mask.npy", np.ones((6, 8)) * (np.arange(8) > 0))
    function, *arguments = call
    function(*arguments)
    bound = inspect.signature(function).bind(*arguments)
    for name in bound.signature.parameters:
        with pytest.raises(jf.JaxfilterError):
            function(**bound.arguments | {name: object()})
        for value in ODD:
            with contextlib.suppress(jf.JaxfilterError):
                function(**bound.arguments | {name: value})
