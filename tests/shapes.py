"""Points on surfaces whose spectra are known."""

import numpy as np
import scipy.sparse.linalg
from scipy.spatial import ConvexHull


def sphere(count):
    """Evenly spread, on a spiral, at radius 1."""
    z = 1 - (2 * np.arange(count) + 1) / count
    turn, radius = np.arange(count) * np.pi * (3 - 5**0.5), np.sqrt(1 - z * z)
    return np.c_[radius * np.cos(turn), radius * np.sin(turn), z]


def sphere_mesh(count):
    return (points := sphere(count)), ConvexHull(points).simplices


def slowest(tissue, count):
    """The decay rates of the first modes after the uniform one, by ARPACK."""
    laplacian = tissue._matrix().tocsc()
    shift = 1e-6 * abs(laplacian).max()
    found = scipy.sparse.linalg.eigs(
        laplacian, count + 1, sigma=shift, v0=np.cos(range(tissue.size))
    )
    return np.sort(-found[0].real)[1:]
