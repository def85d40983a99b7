"""The smooth surface near each of some points in 3D, by a local least-squares quadric."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

_FITTED = 18  # neighbours: two rings of a sheet
_FEWEST_FITTED = 9
_TERMS = 6  # of a quadric


class Tangents(NamedTuple):
    feet: Float[np.ndarray, "cell 3"]  # each point, moved along the normal onto the surface
    frames: Float[np.ndarray, "cell 2 3"]  # two unit vectors in its tangent plane
    roughness: Float[np.ndarray, " cell"]  # its neighbours' spread off the surface, over that on it


def tangents(points: Float[np.ndarray, "cell 3"]) -> Tangents:
    """The quadric takes up the bending, so that a small, smooth vesicle does not look rough."""
    count = min(_FITTED, max(len(points) // 4, _FEWEST_FITTED), len(points) - 1)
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
    return Tangents(feet, frames, np.sqrt(misfit / np.maximum(spreads[:, 1], 1e-12)))
