"""Surface reconstruction: a triangle mesh through points that lie on a surface in 3D.

Each point proposes its Delaunay triangles in its own tangent plane, as in Boltcheva and Lévy
(2017). Triangles that all three corners propose are accepted. The others, and then triangles that
close the gaps, are added wherever they overlap none.
"""

import heapq
import math
from collections import defaultdict

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxfilter.tissue.laplace_beltrami import Triangles
from jaxfilter.tissue.tangent_planes import TangentPlanes

Triangle = tuple[int, int, int]

_CANDIDATES = 30  # the nearest points that may be a point's neighbours
_POINTS_AT_ONCE = 1024
_STEEPEST = 0.8  # the largest sine of an edge's angle to the tangent plane
_JITTER = 1e-4  # relative to the distance to the nearest point
_SLIVER = 0.15  # a triangle with less height over base has no reliable normal
_PARALLEL = 1e-9  # directions this close are the same, up to rounding
_SMALL_HOLE = 8  # holes of up to this many edges are filled


def reconstruct_surface(surface: TangentPlanes, longest: Float[np.ndarray, " cell"]) -> Triangles:
    """Triangulate the points of `surface`. `longest` limits the length of edges at each point."""
    proposed, votes = np.unique(np.sort(_proposals(surface), axis=1), axis=0, return_counts=True)
    corners = surface.feet[proposed]
    sizes = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    order = np.lexsort((sizes, -votes))
    order = order[(sizes <= longest[proposed].max(axis=1))[order]]
    mesh = _PartialSurface(surface, proposed[order[votes[order] >= 3]].tolist())
    for triangle in proposed[order[votes[order] < 3]].tolist():
        if mesh.can_add(triangle):
            mesh.add(triangle)
    _close_gaps(mesh, longest)
    _close_small_holes(mesh, longest)
    return np.array(mesh.triangles, int).reshape(-1, 3)


def _proposals(surface: TangentPlanes) -> Triangles:
    """Return a triangle for each corner of each point's Voronoi region in its tangent plane."""
    gaps, found = KDTree(surface.feet).query(surface.feet, [2])[0], []
    # The corners of a square lie on one circle. A tiny fixed jitter chooses its diagonal.
    points = surface.feet + _JITTER * gaps * np.random.default_rng(0).normal(size=(len(gaps), 3))
    distances, nearest = KDTree(points).query(points, min(_CANDIDATES + 1, len(points)))
    for first in range(0, len(points), _POINTS_AT_ONCE):
        part = slice(first, first + _POINTS_AT_ONCE)
        others, unit = nearest[part, 1:], distances[part, -1:]
        offsets = (points[others] - points[part, None]) @ surface.frames[part].mT / unit[..., None]
        squares = np.maximum(distances[part, 1:] / unit, 1e-9) ** 2
        # A place p is in the region if p . dual <= 1/2 for each neighbour's dual.
        duals = (offsets[..., 0] + 1j * offsets[..., 1]) / squares
        duals = np.where(duals == 0, 1e-12, duals)
        # Neighbour m cuts the bisector with neighbour j at these distances along it.
        ratios = duals[:, None, :] / duals[:, :, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            cuts = (ratios.real - 1) / -ratios.imag
        ahead = np.where(ratios.imag > _PARALLEL, cuts, np.inf)
        behind = np.where(ratios.imag < -_PARALLEL, cuts, -np.inf).max(axis=2)
        is_hidden = ((np.abs(ratios.imag) <= _PARALLEL) & (ratios.real > 1 + _PARALLEL)).any(axis=2)
        is_level = np.abs(duals) ** 2 * squares > 1 - _STEEPEST**2
        end, third = ahead.min(axis=2), ahead.argmin(axis=2)
        is_corner = (behind < end) & (end < np.inf) & ~is_hidden & is_level
        cell, side = np.nonzero(is_corner & np.take_along_axis(is_level, third, axis=1))
        found.append(np.c_[first + cell, others[cell, side], others[cell, third[cell, side]]])
    return np.concatenate(found)


class _PartialSurface:
    """A triangle mesh under construction, with tests of whether a new triangle fits."""

    def __init__(self, surface: TangentPlanes, triangles: list[list[int]]) -> None:
        self.points, self._frames = surface.feet, surface.frames
        self.triangles: list[list[int]] = []
        # For each vertex and neighbour, the third corners of the triangles on their edge.
        self.fans: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for triangle in triangles:
            self.add(triangle)

    def add(self, triangle: list[int]) -> None:
        self.triangles.append(triangle)
        for a, b, c in _rotations(triangle):
            self.fans[a][b].append(c)
            self.fans[a][c].append(b)

    def open_edges(self, vertex: int) -> list[int]:
        """Return the other ends of the vertex's boundary edges, which have only one triangle."""
        return [other for other, thirds in self.fans[vertex].items() if len(thirds) == 1]

    def length(self, a: int, b: int) -> float:
        return math.dist(self.points[a], self.points[b])

    def stays_manifold(self, triangle: list[int]) -> bool:
        """Return whether the triangle is new, and leaves each edge with at most two triangles."""
        edges = ((self.fans[a].get(b, ()), c) for a, b, c in _rotations(triangle))
        return all(len(thirds) < 2 and c not in thirds for thirds, c in edges)

    def is_transverse(self, triangle: list[int]) -> bool:
        """Return whether a triangle stands across the surface, like a cap on the end of a tube."""
        a, b, c = self.points[triangle]
        normal, longest = np.cross(b - a, c - a), max(map(math.dist, (a, b, c), (b, c, a)))
        sines = np.linalg.norm(self._frames[triangle] @ normal, axis=1)
        area = np.linalg.norm(normal)
        return bool(area > _SLIVER * longest**2 and np.median(sines) > _STEEPEST * area)

    def can_add(self, triangle: list[int]) -> bool:
        is_free = (self._is_free(*turn) for turn in _rotations(triangle))
        return self.stays_manifold(triangle) and all(is_free) and not self.is_transverse(triangle)

    def _is_free(self, vertex: int, a: int, b: int) -> bool:
        """Return whether no triangle overlaps the angle from a to b in the tangent plane."""
        fan = self.fans[vertex]
        ends = [a, b, *fan]
        x, y = self._frames[vertex] @ (self.points[ends] - self.points[vertex]).T
        angles = dict(zip(ends, np.arctan2(y, x).tolist(), strict=True))

        def sector(one: int, other: int) -> tuple[float, float]:
            """Return the direction of the sector's bisector, and half its angle."""
            half = math.remainder(angles[other] - angles[one], math.tau) / 2
            return angles[one] + half, abs(half)

        middle, half = sector(a, b)
        taken = (sector(one, other) for one in fan for other in fan[one] if one < other)
        return all(abs(math.remainder(m - middle, math.tau)) > h + half - 1e-9 for m, h in taken)


def _rotations(triangle: list[int]) -> tuple[Triangle, Triangle, Triangle]:
    a, b, c = triangle
    return (a, b, c), (b, c, a), (c, a, b)


def _close_gaps(mesh: _PartialSurface, longest: np.ndarray) -> None:
    """Join pairs of boundary edges at a vertex by a third edge, shortest first."""
    waiting: list[tuple[float, list[int]]] = []

    def offer(vertex: int) -> None:
        ends = mesh.open_edges(vertex)
        for a, b in ((a, b) for a in ends for b in ends if a < b):
            if (length := mesh.length(a, b)) <= max(longest[a], longest[b]):
                heapq.heappush(waiting, (length, [a, vertex, b]))

    for vertex in list(mesh.fans):
        offer(vertex)
    while waiting:
        if mesh.can_add(triangle := heapq.heappop(waiting)[1]):
            mesh.add(triangle)
            for vertex in triangle:
                offer(vertex)


def _close_small_holes(mesh: _PartialSurface, longest: np.ndarray) -> None:
    """Fill the small holes by ear clipping. They are slivers, which the overlap test rejects."""
    for first in list(mesh.fans):
        loop = _small_loop(mesh, first)
        # The outline of a small patch is a loop too, but has no triangles beyond it.
        while len(loop) > 2 and len(mesh.triangles) > 4 * _SMALL_HOLE:
            ears = [[loop[i - 2], loop[i - 1], loop[i]] for i in range(len(loop))]
            ears = [e for e in ears if mesh.length(e[0], e[2]) <= longest[e].max()]
            ears = [e for e in ears if mesh.stays_manifold(e) and not mesh.is_transverse(e)]
            if not ears:
                break
            mesh.add(ear := min(ears, key=lambda ear: mesh.length(ear[0], ear[2])))
            loop.remove(ear[1])


def _small_loop(mesh: _PartialSurface, first: int) -> list[int]:
    """Return the shortest loop of boundary edges through a vertex, or [] if none is small."""
    paths = [[first]]
    for _ in range(_SMALL_HOLE):
        steps = [(path, end) for path in paths for end in mesh.open_edges(path[-1])]
        if loops := [path for path, end in steps if end == first and len(path) > 2]:
            return loops[0]
        paths = [[*path, end] for path, end in steps if end not in path]
    return []
