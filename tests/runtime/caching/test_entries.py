"""An entry is used only for what it was made from, and only if it is whole and private."""

import os

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.cell.model import definition_of
from jaxfilter.runtime.caching import entries, environment, folder
from jaxfilter.runtime.caching.keys import Description
from jaxfilter.runtime.caching.programs import persistent_jit
from jaxfilter.solvers.choice import bind
from jaxfilter.tissue.tissue import geometry_of
from tests import reference
from tests.reference import assert_close


def program_key(*parts):
    return Description().key(parts)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    (place := tmp_path / "cache").mkdir(0o700)
    monkeypatch.setattr(folder, "_current", place)
    return place


def decay(equation="1 - 2*x + laplacian(x)", **tables):
    return reference.model({"x": equation}, **tables)


def test_a_changed_model_or_tissue_gets_its_own_answer(cache):
    field = np.random.default_rng(0).normal(size=5)

    def check(model, tissue, rate, laplacian):
        expected = np.linalg.solve(rate * np.eye(5) - laplacian, 1 + field)
        assert_close(jf.analyze(model, tissue).apply("x", {"x": field}), expected)

    ring, line = (reference.lattice_matrices((5,), edge)[0] for edge in ("periodic", "no-flux"))
    check(decay(), jf.ring(5), 2, ring)
    assert list(cache.iterdir())
    check(decay("1 - 3*x + laplacian(x)"), jf.ring(5), 3, ring)
    check(decay(), jf.line(5, "no-flux"), 2, line)


def test_whatever_differs_has_another_key():
    def cell(*args, **tables):
        return definition_of(decay(*args, **tables)).cell

    def parts():
        weights = np.ones((3, 3)) - np.eye(3)
        tissues = [
            *(jf.ring(4), jf.ring(5), jf.ring(4, spacing=2), jf.line(4, "fixed")),
            *(jf.grid((4, 4)), jf.hexagonal((4, 4)), jf.region(np.tri(4, dtype=bool))),
            *(jf.graph(weights), jf.graph(weights * (1 + 1e-15)), jf.graph(weights, modes=False)),
        ]
        return [
            *(cell(), cell("1 - 2*x - laplacian(x)"), cell("1 - 2.000000001*x + laplacian(x)")),
            *(cell(readouts={"y": "x"}), cell(readouts={"y": "x^2"})),
            *(cell(parameters={"a": 1, "b": 1}), cell(parameters={"b": 1, "a": 1})),
            *map(geometry_of, tissues),
            *(bind(geometry_of(tissue), cell().signals) for tissue in tissues),
            *(1, 1.0, True, "1", (1,), [1], np.ones(1), np.ones(1, np.float32), np.ones((1, 1))),
        ]

    keys = [program_key(part) for part in parts()]
    assert None not in keys and len(set(keys)) == len(keys)
    assert keys == [program_key(part) for part in parts()]


def test_another_precision_has_another_program():
    def third():
        return persistent_jit(lambda: jax.numpy.ones(()) / 3, "third")()

    assert third() == 1 / 3
    with jax.enable_x64(False):
        assert third().dtype == np.float32


def test_a_changed_source_has_another_key(tmp_path, monkeypatch, request, cache):
    request.addfinalizer(environment.installation.cache_clear)
    monkeypatch.setattr(environment, "_PACKAGE", tmp_path)
    source = tmp_path / "module.py"

    def key_after_import(text):
        source.write_text(text)
        os.utime(source, (1, 1))
        monkeypatch.setattr(environment, "_FILES_AT_IMPORT", environment._source_files())
        environment.installation.cache_clear()
        return program_key()

    first = key_after_import("a = 1")
    assert first != key_after_import("a = 2") and first == key_after_import("a = 1")
    source.write_text("a = 3")  # under a running process, which may yet import it
    entries.store(first, b"code")
    assert not list(cache.iterdir())
    environment.installation.cache_clear()
    assert program_key() is None


def test_a_sharding_on_one_device_has_a_key():
    assert program_key(jax.device_put(1.0, jax.devices()[0]).sharding) is not None


def test_python_functions_have_no_key():
    model = jf.Model(lambda x, v, p: {"x": 1 - x["x"]}, states=["x"], params={})
    assert program_key(definition_of(model).cell) is None
    assert program_key(lambda: 1) is None and program_key(decay) is None


def cut(entry):
    entry.write_bytes(entry.read_bytes()[:-1])


def flipped(entry):
    data = bytearray(entry.read_bytes())
    data[len(data) // 2] ^= 1
    entry.write_bytes(data)


def shared(entry):
    if not hasattr(os, "getuid"):
        pytest.skip("needs POSIX permissions")
    entry.chmod(0o660)


@pytest.mark.parametrize("damage", [cut, flipped, shared])
def test_a_damaged_entry_is_a_miss_and_is_replaced(cache, damage):
    traces = []

    def call():
        assert persistent_jit(lambda x: traces.append(x) or 2 * x, "double")(1.5) == 3
        return len(traces)

    assert [call(), call()] == [1, 1]
    damage(*cache.iterdir())
    assert [call(), call()] == [2, 2]


def test_a_program_that_calls_python_is_not_kept(cache):
    assert persistent_jit(lambda x: jax.pure_callback(np.negative, x, x), "host")(np.ones(1)) == -1
    assert not list(cache.iterdir())
