"""A physical tissue from the nuclei of a closed sheet, beside a script for convex ones alone."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.spatial import ConvexHull

import jaxfilter as jf
from benchmarks.measure import Row, check, peak_memory, timed
from jaxfilter.tissue.tissue import geometry_of


def _by_hull(path: Path) -> scipy.sparse.sparray:
    """The cotangent Laplacian, with Voronoi areas."""
    points = np.loadtxt(path, delimiter=",", skiprows=1)
    triangles = ConvexHull(points).simplices
    a, b, c = (np.roll(triangles, turn, axis=1).ravel() for turn in range(3))
    u, v = points[a] - points[c], points[b] - points[c]
    halves = np.vecdot(u, v) / np.linalg.norm(np.cross(u, v), axis=1) / 2
    shares = halves * np.vecdot(u - v, u - v) / 4
    areas = np.bincount(a, shares) + np.bincount(b, shares)
    weights = scipy.sparse.csr_array((np.r_[halves, halves], (np.r_[a, b], np.r_[b, a])))
    return (weights - scipy.sparse.diags_array(weights.sum(axis=1))) / areas[:, None]


def surfaces(count: int = 10_000) -> Iterator[Row]:
    """Loading a curved sheet"""
    z, turn = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    points = np.c_[np.sqrt(1 - z * z)[:, None] * np.c_[np.cos(turn), np.sin(turn)], z]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "nuclei.csv"
        np.savetxt(path, points, delimiter=",", header="x,y,z", comments="")

        def run() -> jf.Tissue:
            return jf.load_tissue(path, physical=True)

        ours, theirs = timed(run), timed(lambda: _by_hull(path))
        for laplacian in (geometry_of(ours.result).matrix(), theirs.result):
            check(laplacian @ z, -2 * z, 0.01)
        yield Row(
            f"load {count:,} nuclei of a sphere",
            ours.seconds,
            "SciPy's convex hull",
            theirs.seconds,
            ours.first_seconds,
            peak_memory(run),
            "the baseline is right only for smooth, convex surfaces",
        )
