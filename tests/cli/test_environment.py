"""The command in a process of its own, with the consoles, caches and limits that it may meet."""

import json
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.runtime.caching import folder as cache
from jaxfilter.runtime.xla import on_host
from jaxfilter.validation import limits


@pytest.fixture
def command(tmp_path):
    def call(line, **environment):
        settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")} | environment
        for name in ("JAX_COMPILATION_CACHE_DIR", "TF_CPP_MIN_LOG_LEVEL"):  # JAX set the second
            settings.pop(name, None)
        arguments = [sys.executable, "-m", "jaxfilter", *line.split()]
        done = subprocess.run(arguments, cwd=tmp_path, env=settings, capture_output=True, umask=2)
        assert done.returncode == 0, done.stderr.decode()
        return done

    return call


def test_a_legacy_console_and_a_damaged_cache(command, tmp_path):
    (tmp_path / "m.toml").write_text('name = "β-catenin"\n[equations]\nx = "1 - x"', "utf-8")
    line, folder = "analyze m.toml --ring 4", tmp_path / "cache" / "jaxfilter"
    assert rb"\u03b2-catenin" in command(line, PYTHONIOENCODING="cp1252").stdout
    assert "β".encode() in command("models m.toml", PYTHONIOENCODING="cp1252").stdout
    assert folder.stat().st_mode & 0o077 == 0
    entry = max(folder.iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert command(line).stderr == b"" and entry.stat().st_size > 100


def test_the_cache_is_bounded_and_drops_what_others_could_have_written(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    (folder := tmp_path / "jaxfilter").mkdir()
    folder.chmod(0o775)
    for age, mode in enumerate([0o664, 0o644, 0o644, 0o644]):
        (entry := folder / f"f-{age}-cache").write_bytes(bytes(100))
        entry.chmod(mode)
        os.utime(entry, (1000 - age,) * 2)
    cache._prune(cache._private_folder())
    assert sorted(entry.name for entry in folder.iterdir()) == ["f-1-cache", "f-2-cache"]


@pytest.mark.slow
def test_a_tissue_without_modes_in_the_commands_own_precision(command, tmp_path):
    (tmp_path / "e.csv").write_text(
        "source,target\n" + "".join(f"{i},{i + 1}\n" for i in range(29))
    )
    line = "sweep sox9-bmp-wnt --tissue e.csv --directed --no-modes --vary k2=0.99:1:4"
    found = json.loads(command(f"{line} --measure stable --json").stdout)
    assert found["status"] == {"ok": 4}
    assert found["read"] == {
        "cells": 30,
        "edges": 29,
        "mean_degree": 29 / 15,
        "isolated": 0,
        "pieces": 1,
    }


def test_a_callback_keeps_every_digit_on_a_thread_without_x64(float32):
    def elsewhere(x):
        assert x.dtype == np.float64
        return x + 1e-12

    results = []

    def work():
        with jax.enable_x64(True):
            results.append(np.asarray(on_host(elsewhere, (2,), jax.numpy.full(2, 1 + 1e-12))))

    (thread := threading.Thread(target=work)).start()
    thread.join()
    np.testing.assert_allclose(results[0] - 1, 2e-12, rtol=1e-3)


@pytest.mark.parametrize(
    ("groups", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_jobs_memory_limit_is_the_limit(tmp_path, monkeypatch, groups, file):
    for name, text in (("proc/self/cgroup", groups), (f"sys/fs/cgroup/{file}", str(2**29))):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr(limits, "host_memory", limits.host_memory.__wrapped__)
    with pytest.raises(jf.JaxfilterError, match="has 0.5 GiB"):
        jf.grid((8192, 8192))
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "256")
    assert limits.host_memory() == 2**28
