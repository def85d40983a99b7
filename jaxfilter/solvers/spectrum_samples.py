"""A fixed number of samples of a spectrum, so that a fit costs the same at any size."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.modes.sorted_eigenvalues import SortedEigenvalues, SymbolCurve
from jaxfilter.numerics.linalg import safe_sqrt
from jaxfilter.tissue.eigenvalue_tables import without_padding

_SAMPLES = 48  # enough to bracket a peak, which is then refined
_BINS = 128  # of the density of modes


class DensityOfModes(NamedTuple):
    """The density of modes, in bins of the wavenumber. A few modes have a bin each."""

    eigenvalues: Float[Array, " bin"]
    wavenumbers: Float[Array, " bin"]
    counts: Float[Array, " bin"]


class SpectrumSamples(NamedTuple):
    """Eigenvalues that cover a spectrum, and the wavenumbers of its longest and finest wave."""

    lowest: Float[Array, ""]
    highest: Float[Array, ""]
    eigenvalues: Float[Array, " sample"]  # falling
    curve: SymbolCurve
    density: DensityOfModes
    flow: Float[Array, " 2"] | None = None  # (a, b) if ddx has the eigenvalue i sqrt(a L + b L^2)

    def spectra(self, values: Array) -> Array:
        """Return these Laplacian eigenvalues, with a row for those of ddx if there is advection."""
        if self.flow is None:
            return values[None]
        square = values * (self.flow[0] + self.flow[1] * values)
        speed = safe_sqrt(square)
        zero = jnp.zeros_like(values)
        return jnp.stack([jax.lax.complex(values, zero), jax.lax.complex(zero, speed)])


def sample_spectrum(levels: SortedEigenvalues, curve: SymbolCurve) -> SpectrumSamples | None:
    """Sample a spectrum, on the host. Returns None if its only mode is the uniform one."""
    tables = [without_padding(table) for table in levels.tables]
    (outer, outer_k2, _), (inner, inner_k2, _) = tables
    longest = np.add.outer(np.sort(outer_k2)[:2], np.sort(inner_k2)[:2])
    if not longest.any():
        return None
    lowest, highest = np.sqrt([longest[longest > 0].min(), outer_k2.max() + inner_k2.max()])
    top, bottom = np.sqrt(np.abs([outer[-1] + inner[-1], outer[0] + inner[0]]))
    wavenumbers, roots = map(np.asarray, curve)
    first = top or np.interp(lowest / 2, wavenumbers, roots)
    # Even in the logarithm at long waves, and in the wavenumber at short ones.
    steps = (np.geomspace(first, bottom, _SAMPLES) * np.linspace(first, bottom, _SAMPLES)) ** 0.5
    steps = (steps * np.geomspace(first, bottom, _SAMPLES)) ** 0.5
    rows, columns = (_binned(table, 4 * _BINS) for table in tables)
    joins = np.add, np.add, np.multiply
    sums = (join.outer(a, b).ravel() for join, a, b in zip(joins, rows, columns, strict=True))
    values, k2, counts = _binned(sums, _BINS)
    padding = 0, _BINS - len(values)
    padded = (np.pad(column, padding, "edge") for column in (values, k2**0.5))
    density = DensityOfModes._make((*padded, np.pad(counts, padding)))
    samples = -(np.r_[top, steps] ** 2)
    return SpectrumSamples._make((lowest, highest, samples, curve, density, None))


def _binned(columns: Iterable[np.ndarray], most: int) -> list[np.ndarray]:
    """Merge modes into at most `most` bins, even in the logarithm. Returns means and counts."""
    values, k2, counts = columns
    if len(values) <= most:
        return [values, k2, counts]
    bins = np.geomspace(k2[k2 > 0].min(), k2.max(), most)[:-1].searchsorted(k2, "right")
    totals = np.bincount(bins, counts)
    filled = totals > 0
    means = (np.bincount(bins, counts * column)[filled] / totals[filled] for column in (values, k2))
    return [*means, totals[filled]]
