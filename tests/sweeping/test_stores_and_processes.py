"""Sweeps that are stored, interrupted, resumed, or shared between processes."""

import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr.storage._local

import jaxfilter as jf
from jaxfilter.sweeping.engine import SweepEngine
from tests import reference
from tests.sweeping.worker import MODEL, VALUES, run


@pytest.fixture(scope="module")
def expected():
    return run()


def start(*arguments):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-m", "tests.sweeping.worker", *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], env=environment)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def finished(store):
    return int((xr.open_zarr(store, chunks=None, consolidated=False)["status"] >= 0).sum())


def test_a_store_holds_the_same_results_and_is_not_computed_twice(tmp_path, expected, monkeypatch):
    xr.testing.assert_identical(run(store=tmp_path / "s.zarr").load(), expected)
    monkeypatch.delattr(SweepEngine, "run")
    xr.testing.assert_identical(run(store=tmp_path / "s.zarr", chunk_size=50).load(), expected)


def test_what_identifies_a_store_of_format_1_stays_as_it_is(expected):
    """If this changes, stores written before the change would be refused."""
    record = {key: value for key, value in expected.attrs.items() if key != "jaxfilter_version"}
    released = json.loads(Path(__file__).with_name("format_1.json").read_text())
    assert record.pop("tissue_outline") == released["tissue_digest"]
    assert record == released | {"format_version": 2, "steady": "flow"}


def test_killed_and_resumed_equals_uninterrupted(tmp_path, expected):
    process, store = start("slow", tmp_path), tmp_path / "store.zarr"
    try:
        deadline = time.monotonic() + 300
        while len([p for p in store.glob("status/c/*/*/*") if p.name.isdigit()]) < 2:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
    finally:
        process.kill()
    assert process.wait() == -signal.SIGKILL
    assert 0 < finished(store) < expected["status"].size
    xr.testing.assert_allclose(run(store=store).load(), expected, rtol=1e-13)


def test_a_full_disk_leaves_finished_chunks_whole(tmp_path, expected, monkeypatch):
    put, written = zarr.storage._local._put, []

    def filling(path, *arguments, **options):
        written.append(path)
        if len(written) > 40:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return put(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage._local, "_put", filling)
        with pytest.raises(jf.JaxfilterError, match="No space left.*resume"):
            run(store=tmp_path / "s.zarr")
    part = xr.open_zarr(tmp_path / "s.zarr", chunks=None, consolidated=False)
    done = part["status"].values >= 0
    assert done.any() and not done.all()
    np.testing.assert_array_equal(part["gain"].values[done], expected["gain"].values[done])
    xr.testing.assert_identical(run(store=tmp_path / "s.zarr").load(), expected)


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"values": VALUES | {"D": [0.0, 0.1, 2.0]}}, "points"),
        ({"model": MODEL.with_start(x=2)}, "model_definition"),
        ({"measures": ["stable"]}, "measures"),
    ],
)
def test_another_sweep_is_refused(tmp_path, change, difference):
    run(store=tmp_path / "s.zarr")
    before = contents(tmp_path)
    with pytest.raises(jf.JaxfilterError, match=f"different sweep.*{difference}"):
        run(store=tmp_path / "s.zarr", **change)
    assert contents(tmp_path) == before


def test_a_changed_function_and_a_foreign_folder_are_refused(tmp_path):
    run(store=tmp_path / "s.zarr", measures={"mine": lambda f: f.model.params["a"]})
    with pytest.raises(jf.JaxfilterError, match="values of mine"):
        run(store=tmp_path / "s.zarr", measures={"mine": lambda f: f.model.params["c"]})
    with pytest.raises(jf.JaxfilterError, match="not the store of a sweep"):
        run(store=tmp_path)


@pytest.mark.slow
def test_two_processes_of_three_devices_each(tmp_path, expected):
    port = free_port()
    processes = [start("shared", tmp_path, port, rank) for rank in range(2)]
    try:
        assert [process.wait(400) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for name in ("memory0", "memory1", "store0", "store1"):
        with np.load(tmp_path / f"{name}.npz") as results:
            for key, array in expected.items():
                np.testing.assert_allclose(results[key], array, rtol=1e-13)


@pytest.mark.parametrize("damage", [b"", b"\0" * 40, None])
def test_a_chunk_that_a_crash_spoiled_is_computed_again(tmp_path, expected, damage):
    run(store=tmp_path / "s.zarr")
    for name, index in (("gain", 0), ("steady_state", -1), ("status", 3)):
        chunk = sorted(p for p in (tmp_path / "s.zarr" / name / "c").rglob("*") if p.is_file())[
            index
        ]
        chunk.unlink() if damage is None else chunk.write_bytes(damage)
    xr.testing.assert_identical(run(store=tmp_path / "s.zarr").load(), expected)


def test_values_that_differ_in_their_last_bit_resume(tmp_path):
    first = run(store=tmp_path / "s.zarr").load()
    nudged = VALUES | {"c": VALUES["c"] * (1 + 2e-16)}
    xr.testing.assert_identical(run(values=nudged, store=tmp_path / "s.zarr").load(), first)


def test_paths_of_stores(tmp_path, monkeypatch, expected):
    monkeypatch.chdir(tmp_path)
    for address in ("memory://bucket/s.zarr", Path("memory://bucket/s.zarr")):
        with pytest.raises(jf.JaxfilterError, match="is a URL"):
            run(store=address)
    assert not list(tmp_path.iterdir())
    Path("scratch").mkdir()
    Path("link.zarr").symlink_to("scratch")
    xr.testing.assert_identical(run(store="link.zarr").load(), expected)


def test_names_that_differ_in_case_get_folders_that_do_not(tmp_path):
    model = reference.model({"x": "k - K*x"}, {"k": 1, "K": 1})
    arguments = (model, jf.ring(3), {"k": [1, 2], "K": [3, 4, 5]})
    for _ in range(2):
        stored = jf.sweep(*arguments, measures=["steady_state"], store=tmp_path / "s.zarr")
        xr.testing.assert_identical(stored.load(), jf.sweep(*arguments, measures=["steady_state"]))
    names = [path.name.lower() for path in (tmp_path / "s.zarr").iterdir()]
    assert len(set(names)) == len(names)


@pytest.mark.slow_except("terminate")
@pytest.mark.parametrize("case", ["lag", "terminate"])
def test_the_distributed_command(tmp_path, case):
    """One process lags past the collectives' 30 s, and the table outlasts the barrier at exit."""
    port = free_port()
    processes = [start(case, tmp_path, port, rank) for rank in range(2)]
    try:
        if case == "terminate":
            while len(list(tmp_path.glob("running*"))) < 2:
                assert all(process.poll() is None for process in processes)
                time.sleep(0.1)
            for process in processes:
                process.terminate()
            assert all(process.wait(20) != 0 for process in processes)
        else:
            assert [process.wait(400) for process in processes] == [0, 0]
            assert len((tmp_path / "out.csv").read_text().splitlines()) == 9
    finally:
        for process in processes:
            process.kill()
