"""Sweeps, screens, fits and `solve` lower for CUDA, which needs no GPU to check."""

import re

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.fitting import lm_search
from jaxfilter.steady.root import RootOutcome
from jaxfilter.sweeping.blocks import BlockRunner

PATH = {"readout": "sox9", "input": "u"}


def assert_stays_on_the_device(function, *arguments):
    text = function.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not re.findall(r"callback|lapack|hybrid|solver", text)


def test_sweep(digits, monkeypatch, as_if_on_gpu):
    lowered = []

    def lower_instead(runner, shared, points, blocks):
        blocked = jax.tree.map(lambda a: np.resize(a, (*blocks, *a.shape[1:])), points)
        assert_stays_on_the_device(runner.compiled, shared, blocked, np.int32(1))
        lowered.append(runner)
        count = len(jax.tree.leaves(points)[0])
        results = jax.eval_shape(runner.compiled, shared, blocked, np.int32(1))
        # No search ends, so every kind of search is reached.
        return jax.tree.map(
            lambda r: np.full((count, *r.shape[2:]), RootOutcome.PENDING, r.dtype), results
        )

    monkeypatch.setattr(BlockRunner, "__call__", lower_instead)
    measures = ["turing", "instability", "peak_gain", "passband_edges", "total_variance"]
    jf.sweep(digits, jf.grid((40, 40)), {"k2": [1, 2]}, measures=measures, **PATH)
    assert len(set(lowered)) == 5


def test_fit(digits, monkeypatch):
    steps = jax.jit(lm_search._steps, static_argnums=(0, 1, 2))

    def lower_instead(*arguments):
        assert_stays_on_the_device(steps, *arguments)
        raise InterruptedError

    monkeypatch.setattr(lm_search, "_steps", lower_instead)
    with pytest.raises(InterruptedError):
        jf.fit(digits, jf.grid((40, 40)), jf.Wavelength(12.0), free={"k2": (0.5, 2)}, **PATH)


def test_solve_and_its_gradient(digits):
    def total(field):
        return jf.solve(digits, jf.ring(21), {"u": field}, throw=False).state["sox9"].sum()

    assert_stays_on_the_device(jax.jit(jax.value_and_grad(total)), np.zeros(21))


@pytest.mark.slow
def test_screen(monkeypatch):
    lowered, run = set(), BlockRunner.__call__

    def lower_too(runner, shared, points, blocks):
        if runner not in lowered:
            blocked = jax.tree.map(lambda a: np.resize(a, (*blocks, *a.shape[1:])), points)
            assert_stays_on_the_device(runner.compiled, shared, blocked, np.int32(1))
            lowered.add(runner)
        return run(runner, shared, points, blocks)

    monkeypatch.setattr(BlockRunner, "__call__", lower_too)
    jf.screen(jf.networks(2), jf.ring(9), "bandpass", 500)
    assert len(lowered) >= 3
