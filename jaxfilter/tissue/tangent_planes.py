"""Tangent planes of a point cloud in 3D, from a weighted least-squares quadric at each point."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

_NEIGHBOURS = 18  # the first two rings of a hexagonal sheet
_MIN_NEIGHBOURS = 9
_TERMS = 6  # of a quadric


class TangentPlanes(NamedTuple):
    """The smooth surface that is fitted around each point."""

    feet: Float[np.ndarray, "cell 3"]  # each point, moved along the normal onto the surface
    frames: Float[np.ndarray, "cell 2 3"]  # two unit vectors in its tangent plane
    roughness: Float[np.ndarray, " cell"]  # its neighbours' spread off the surface, over that on it


def fit_tangent_planes(points: Float[np.ndarray, "cell 3"]) -> TangentPlanes:
    """Fit the surface. A quadric absorbs curvature, so a small smooth vesicle is not rough."""
    count = min(_NEIGHBOURS, max(len(points) // 4, _MIN_NEIGHBOURS), len(points) - 1)
    distances, nearest = KDTree(points).query(points, count + 1)
    reach = distances[:, -1:, None]
    offsets = (points[nearest] - points[:, None]) / reach
    weights = np.exp(-(offsets**2).sum(axis=2, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    centred = offsets - (weights * offsets).sum(axis=1, keepdims=True)
    spreads, axes = np.linalg.eigh((weights * centred).mT @ centred)
    height, u, v = np.moveaxis(offsets @ axes, -1, 0)
    terms = np.stack([np.ones_like(u), u, v, u * u, u * v, v * v], axis=-1)
    # The small ridge settles the terms that cells in two or three rows leave open.
    normal_matrix = (weights * terms).mT @ terms + 1e-7 * np.diag([0, 1, 1, 1, 1, 1])
    fitted = np.linalg.solve(normal_matrix, (weights * terms).mT @ height[..., None])
    misfit = (weights * (height[..., None] - terms @ fitted) ** 2).sum(axis=(1, 2))
    misfit *= (count + 1) / max(count + 1 - _TERMS, 1)
    frames = np.linalg.qr(axes[..., 1:] + axes[..., :1] * fitted[:, 1:3].mT)[0].mT
    feet = points + reach[:, 0] * fitted[:, 0] * axes[..., 0]
    return TangentPlanes(feet, frames, np.sqrt(misfit / np.maximum(spreads[:, 1], 1e-12)))
