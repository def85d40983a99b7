"""The Lyapunov solver, against SciPy's and against finite differences."""

import jax
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads

from jaxfilter.numerics.lyapunov import lyapunov
from tests.reference import assert_close


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_the_solution_and_its_derivatives(imaginary):
    parts = np.random.default_rng(0).normal(size=(2, 2, 1, 5, 5))
    a, q = parts[0] + imaginary * parts[1]
    a -= 6 * np.eye(5)
    solution = jax.jit(lambda a, q: lyapunov(a, q)[0])
    assert_close(solution(a, q)[0], scipy.linalg.solve_continuous_lyapunov(a[0], -q[0]))
    with jax.numpy_dtype_promotion("standard"):
        check_grads(solution, (a, q), order=1 if imaginary else 2)
