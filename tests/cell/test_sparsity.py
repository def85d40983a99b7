"""Skipping the entries that coupling cannot reach changes no answer."""

import numpy as np
import pytest

import jaxfilter as jf
from tests import reference
from tests.reference import Dense, assert_close, lattice_matrices

COUPLINGS = (
    "0.3*laplacian({0})",
    "0.1*neighbor_mean({0}*{1})",
    "0.1*{1}*laplacian({0})",
    "0.1*laplacian(s*{0})",
    "0.02*laplacian({0} + laplacian({1}))",
)


def sparse_model(rng):
    states = ["a", "b", "c"][: rng.integers(2, 4)]

    def coupling():
        return rng.choice(COUPLINGS).format(*rng.choice(states, 2))

    equations = {
        name: f"s - 3*{name} + 0.5*{states[i - 1]}"
        + (f" + {coupling()}" if i == 0 or rng.random() < 0.5 else "")
        for i, name in enumerate(states)
    }
    return reference.model(equations, {"s": 1.0}, {"own": "a*b", "mixed": f"b + {coupling()}"})


@pytest.mark.slow_except("0", "1")
@pytest.mark.parametrize("seed", range(6))
def test_any_sparse_coupling_agrees_with_the_dense_tissue(seed):
    rng = np.random.default_rng(seed)
    model, field = sparse_model(rng), rng.random(5)
    filt, dense = jf.analyze(model, jf.ring(5)), Dense(model, *lattice_matrices((5,)))
    for readout, input in (("own", "s"), ("own", "b"), ("mixed", "a")):
        assert_close(filt.apply(readout, {input: field}), dense.pattern(readout, {input: field}))
    assert_close(filt.growth_rate().max(), np.linalg.eigvals(dense.a).real.max())
    assert_close(filt.variance("own", ["a"]).sum(), np.trace(dense.covariance("own", ["a"])))
