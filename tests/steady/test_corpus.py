"""On the benchmark's corpus, swept states are those that SciPy's LSODA reaches."""

import numpy as np
import pytest

import jaxfilter as jf
from benchmarks.corpus import CASES, lsoda
from jaxfilter.sweeping import blocks


def swept(case, sets, **options):
    states = jf.sweep(case.model(), jf.ring(5), sets, measures=["steady_state"], **options)
    names = states["state"].values
    return [dict(zip(names, row, strict=True)) for row in states["steady_state"].values]


@pytest.mark.slow_except("collier", "brusselator", "toggle", "polarity", "repressilator")
@pytest.mark.parametrize("name", CASES)
def test_random_sets(name, monkeypatch):
    monkeypatch.setattr(blocks.BlockRunner, "__call__", None)  # all of it runs in SIMD kernels
    case = CASES[name]
    sets = jf.samples(case.ranges, 8, log=case.log, seed=1)
    for values, state in zip(sets, states := swept(case, sets), strict=True):
        params = dict(zip(case.ranges, values.tolist(), strict=True))
        assert lsoda.fate(case.equations(), params).fits(state), params
        rates = case.equations().rates(params)(0, [state[k] for k in case.equations().texts])
        assert np.abs(rates).max() < 1e-11
    assert swept(case, sets, chunk_size=3) == states


@pytest.mark.slow_except("toggle-fixed0-a2-ends0")
@pytest.mark.parametrize(
    ("name", "fixed", "varied", "ends"),
    [
        ("toggle", {"a1": 4.0}, "a2", (3.0, 6.0)),
        ("gray-scott", {"F": 0.08}, "k", (0.04, 0.07)),
        ("fate-switch", {"a": 1.2}, "n", (1.5, 6.0)),
        ("nodal-lefty", {"vl": 0.5}, "vn", (0.3, 3.0)),
    ],
)
def test_beside_the_boundary_of_a_basin(name, fixed, varied, ends):
    case = CASES[name]

    def states(values):
        return swept(case, [fixed | {varied: value} for value in values])

    for _ in range(4):  # to the largest jump, within a billionth of the range
        line = np.linspace(*ends, 200)
        jumps = np.abs(np.diff([[*state.values()] for state in states(line)], axis=0)).max(axis=1)
        ends = line[jumps.argmax() :][:2]
    assert jumps.max() > 0.02
    values = ends[0] * (1 + np.outer([-1, 1], [1e-2, 1e-3, 1e-4, 1e-5]).ravel())
    for value, state in zip(values, states(values), strict=True):
        assert lsoda.fate(case.equations(), fixed | {varied: value}).fits(state), value
