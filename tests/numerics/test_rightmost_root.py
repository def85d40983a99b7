"""The rightmost root of a polynomial is accurate, or is reported as ill-conditioned."""

import inspect

import mpmath
import numpy as np
import pytest

from jaxfilter.numerics import abscissa, cubic
from jaxfilter.runtime.tracing import compiled


def exact_roots(ascending):
    if "asc" in inspect.signature(mpmath.polyroots).parameters:  # from mpmath 1.4
        return mpmath.polyroots(ascending, 500, extraprec=300, asc=True)
    return mpmath.polyroots(ascending[::-1], 500, extraprec=300)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_cubic_is_accurate_or_says_that_it_is_not(dtype):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(3, 300)) * 10 ** rng.uniform(-4, 4, (3, 300)) + 0j
    roots[1:, :150] = roots[1, :150] + np.array([[1j], [-1j]]) * roots[2, :150]
    roots[1, 280:] = roots[0, 280:] * (1 + 10 ** rng.uniform(-9, -2, 20))
    roots[0, :5] = 0
    polynomial = np.array([np.poly(three).real[::-1] for three in roots.T], dtype).T
    real, imaginary = compiled()(cubic.rightmost_root)(list(polynomial))
    doubtful = compiled("digits")(cubic.is_ill_conditioned)(list(polynomial), real, imaginary, 0.62)
    exact = [max(exact_roots(row.tolist()), key=mpmath.re) for row in polynomial.T]
    expected = np.array([complex(root.real, abs(root.imag)) for root in exact])
    error = np.abs(np.asarray(real) + 1j * np.asarray(imaginary) - expected)
    sure = ~np.asarray(doubtful)
    assert (
        sure.mean() > 0.9 and (error <= np.finfo(dtype).eps ** 0.62 * np.abs(expected))[sure].all()
    )


@pytest.mark.parametrize("degree", [4, 7, 12])
def test_the_rightmost_root_is_accurate_or_says_that_it_is_not(degree):
    rng = np.random.default_rng(degree)
    roots = rng.normal(-1, 1, (300, degree)) * 10 ** rng.uniform(-2, 2, (300, degree)) + 0j
    roots[:200, :2] = roots[:200, :1] + np.array([1j, -1j]) * roots[:200, 1:2]
    roots[::5, 2] = roots[::5, 0].real * (1 + 10 ** rng.uniform(-9, -2, 60))  # a close rival
    polynomial = list(np.array([np.poly(row).real[::-1] for row in roots]).T)
    found, doubtful = map(np.asarray, compiled("digits")(abscissa.rightmost_root)(polynomial, 0.62))
    error = np.abs(found.real - roots.real.max(axis=1)) / np.abs(found)
    assert doubtful.mean() < 0.2 and error[~doubtful].max() < 1e-9 and error.max() < 1e-5
