"""Two sweeps on one store. Each pauses at a chosen moment, in which the other runs."""

import errno
import os
import threading
import warnings

import pytest
import xarray as xr

import jaxfilter as jf
from jaxfilter.sweeping import lock, scheduler
from jaxfilter.sweeping.engine import SweepEngine
from jaxfilter.sweeping.store import Store
from tests.sweeping.worker import MODEL, VALUES, run


@pytest.fixture(scope="module")
def expected():
    return run()


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.zarr"


@pytest.fixture
def meanwhile(monkeypatch):
    """Run `other` just before the first call of a method. The list gets its result."""

    def patch(method, other):
        original, results = getattr(Store, method), []

        def paused(*arguments):
            monkeypatch.setattr(Store, method, original)
            results.append(other())
            return original(*arguments)

        monkeypatch.setattr(Store, method, paused)
        return results

    return patch


@pytest.fixture
def no_locks(monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(lock, "_set", unsupported)


def test_the_second_writer_is_refused(store, expected, meanwhile):
    def second():
        with pytest.raises(jf.JaxfilterError, match="being written by another"):
            run(store=store)

    refused = meanwhile("write", second)
    xr.testing.assert_identical(run(store=store).load(), expected)
    assert refused
    with warnings.catch_warnings(action="error"):
        xr.open_zarr(store, chunks=None, consolidated=False)


def test_the_loser_of_the_race_to_create_uses_the_winners_store(store, expected, meanwhile):
    winner = meanwhile("create", lambda: run(store=store, chunk_size=30))
    for results in (run(store=store), *winner):
        xr.testing.assert_identical(results.load(), expected)
    assert list(store.parent.iterdir()) == [store]


def test_or_is_refused_if_that_is_another_sweeps(store, meanwhile):
    meanwhile("create", lambda: run(store=store, measures=["stable"]))
    with pytest.raises(jf.JaxfilterError, match="different sweep"):
        run(store=store)


def test_a_finished_store_has_many_readers(store, expected, meanwhile):
    run(store=store)
    second = meanwhile("has", lambda: run(store=store))
    for results in (run(store=store), *second):
        xr.testing.assert_identical(results.load(), expected)


def test_without_locks_a_slow_writer_takes_nothing_away(store, expected, meanwhile, no_locks):
    def files():
        return {path: path.stat().st_ino for path in store.rglob("*")}

    quick = meanwhile("write", lambda: (run(store=store), files()))
    xr.testing.assert_identical(run(store=store).load(), expected)
    xr.testing.assert_identical(quick[0][0].load(), expected)
    assert files() == quick[0][1]


def test_without_locks_another_function_is_found_out(store, meanwhile, no_locks):
    meanwhile("write", lambda: run(store=store, measures={"mine": lambda f: f.model.params["a"]}))
    with pytest.raises(jf.JaxfilterError, match="values of mine"):
        run(store=store, measures={"mine": lambda f: f.model.params["c"]})


def test_a_finished_store_may_be_read_only(store, expected, monkeypatch):
    run(store=store)
    original = os.open

    def read_only(path, flags, *rest, **options):
        if flags & (os.O_RDWR | os.O_WRONLY):
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        return original(path, flags, *rest, **options)

    monkeypatch.setattr(os, "open", read_only)
    xr.testing.assert_identical(run(store=store).load(), expected)


def test_a_unit_is_no_part_of_a_stores_identity(store):
    first, second = (
        jf.sweep(MODEL, tissue, VALUES, store=store).load()
        for tissue in (jf.ring(6), jf.ring(6).with_unit("µm"))
    )
    xr.testing.assert_identical(first.assign_attrs(length_unit="µm"), second)


def test_an_interrupt_waits_for_no_chunk_and_frees_the_store(store, expected, monkeypatch):
    compute, write, release, timed_out = SweepEngine.run, Store.write, threading.Event(), []

    def slow(engine, chunks, region):
        if region not in list(chunks.regions())[:2] and not release.wait(30):
            timed_out.append(region)
        return compute(engine, chunks, region)

    def interrupted(self, region, results):
        write(self, region, results)
        if any(part.start for part in region):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(scheduler.limits, "usable_cores", lambda: 2)
        patch.setattr(SweepEngine, "run", slow)
        patch.setattr(Store, "write", interrupted)
        with pytest.raises(KeyboardInterrupt):
            run(store=store)
    release.set()
    assert not timed_out
    xr.testing.assert_identical(run(store=store).load(), expected)
