"""The branches for a GPU, forced on a CPU; and work on several devices."""

import math
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxfilter as jf
from benchmarks.corpus import CASES
from jaxfilter.sweeping import blocks


@pytest.fixture
def rows(monkeypatch):
    """For each call of the device, the points and the rows that are sent for them."""
    seen, run = [], blocks.BlockRunner.__call__

    def counted(runner, shared, points, shape):
        seen.append((len(jax.tree.leaves(points)[0]), math.prod(shape)))
        return run(runner, shared, points, shape)

    monkeypatch.setattr(blocks.BlockRunner, "__call__", counted)
    return seen


def assert_little_padding(rows):
    assert rows and all(sent <= max(4 * points, 16) for points, sent in rows), rows


@pytest.mark.slow_except("polarity")
@pytest.mark.parametrize("name", ["gray-scott", "polarity", "circadian"])
def test_a_sweep_gives_the_same_and_sends_little(name, request, rows):
    case = CASES[name]
    options = {"readout": case.readout, "input": case.input, "memory": 2**33}
    options["measures"] = ["steady_state", "growth_rate", "peak_gain"]
    given = case.model(), jf.grid((30, 30)), jf.samples(case.ranges, 60, log=case.log)
    on_cpu = jf.sweep(*given, **options)
    assert not rows
    request.getfixturevalue("as_if_on_gpu")
    for measure, values in jf.sweep(*given, **options).items():
        np.testing.assert_allclose(values, on_cpu[measure], 1e-9, 1e-13)
    assert_little_padding(rows)


@pytest.mark.slow
def test_a_screen_gives_the_same_and_sends_little(request, rows):
    given = jf.networks(2), jf.ring(9), "bandpass", 100
    on_cpu = jf.screen(*given)
    request.getfixturevalue("as_if_on_gpu")
    rows.clear()
    np.testing.assert_array_equal(jf.screen(*given)["hits"], on_cpu["hits"])
    assert on_cpu["hits"].sum() > 0
    assert_little_padding(rows)


PLACED = """
import jax
jax.config.update("jax_num_cpu_devices", 3)
import numpy as np
import jaxfilter as jf
from jaxfilter.sweeping import blocks, engine

devices, used, build = jax.devices(), set(), blocks.BlockRunner.__init__
blocks.are_cpus = engine.are_cpus = lambda _: False

def watched(runner, *arguments):
    build(runner, *arguments)
    compiled = runner.compiled
    def call(*given):
        results = compiled(*given)
        used.update(jax.tree.leaves(results)[0].devices())
        return results
    runner.compiled = call

def run(**options):
    used.clear()
    a = np.linspace(1, 2, 7)
    model = jf.load_model("brusselator")
    results = jf.sweep(model, jf.ring(8), {"a": a}, measures=["steady_state"], **options)
    np.testing.assert_allclose(results["steady_state"][:, 0], a, 1e-5)

blocks.BlockRunner.__init__ = watched
with jax.default_device(devices[1]):
    run(devices=devices[2:], chunk_size=2)
assert used == {devices[2]}, used
with jax.set_mesh(jax.make_mesh((3,), ("x",))):
    run(devices=devices[:2])
assert used == set(devices[:2]), used
"""


@pytest.mark.slow
def test_work_is_placed_on_the_devices_asked_for():
    result = subprocess.run([sys.executable, "-c", PLACED], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
