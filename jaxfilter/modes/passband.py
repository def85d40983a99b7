"""The passband: the kind of filter, its peak and its half-power edges, from sampled gains."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.sorted_eigenvalues import SymbolCurve
from jaxfilter.modes.state_space import Eigenvalues
from jaxfilter.numerics.bisection import bisect
from jaxfilter.numerics.maximization import argmax_longest
from jaxfilter.runtime.tracing import with_standard_numerics

KINDS = ("lowpass", "highpass", "bandpass", "bandstop", "flat", "undefined")
HALF_POWER = 0.5**0.5


class BandNumbers(NamedTuple):
    """A passband as arrays. `filtering.summaries.Band` is its public form."""

    kind: Int[Array, ""]  # its place in KINDS
    peak_gain: Float[Array, ""]
    peak_wavelength: Float[Array, ""]
    edges: tuple[Float[Array, ""], Float[Array, ""]]


class GainSamples(NamedTuple):
    """The size of the DC gain at some modes, among them the peak and those beside the edges."""

    eigenvalues: Float[Array, " sample"]
    squared_wavenumbers: Float[Array, " sample"]
    sizes: Float[Array, " sample"]  # of the gain


def wavelength(wavenumber: Array, spacing: float | Array) -> Array:
    """Convert a wavenumber in radians per cell to a wavelength in the tissue's unit; inf at 0."""
    positive = wavenumber > 0
    return jnp.where(positive, 2 * np.pi * spacing / jnp.where(positive, wavenumber, 1), jnp.inf)


def sampled(
    system: ModeDynamics, values: Eigenvalues, squares: Array, radius: Array
) -> GainSamples:
    """Evaluate the gain at modes with these eigenvalues and squared wavenumbers."""
    return GainSamples(values[0], squares, jnp.abs(system.transfer_function(values, radius)[0]))


def peak(samples: GainSamples, spacing: Array) -> tuple[Array, Array]:
    """The largest size of the gain, and its mode's wavelength."""
    _, squares, sizes = samples
    return sizes.max(), wavelength(jnp.sqrt(squares[argmax_longest(sizes, squares)]), spacing)


class _BandExtent(NamedTuple):
    """The kind of a filter, and how far its band reaches among the samples."""

    kind: Int[Array, ""]
    outermost: Float[Array, " 2"]  # the places of the band's finest and longest sample
    closed: Bool[Array, " 2"]  # whether it ends there


def _extent(sizes: Array, place: Array, slack: float) -> _BandExtent:
    """Classify the filter, and find the outermost samples of its band.

    `place` rises from long waves to fine ones. Samples within a share `slack` of an end count as
    lying at it.
    """
    passes = sizes >= sizes.max() * HALF_POWER
    low_end = (passes & (place <= place.min() * (1 + slack))).any()
    high_end = (passes & (place >= place.max() * (1 - slack))).any()
    kind = jnp.where(
        low_end & high_end,
        jnp.where(passes.all(), KINDS.index("flat"), KINDS.index("bandstop")),
        jnp.where(low_end, 0, jnp.where(high_end, 1, 2)),
    )
    stops = kind == KINDS.index("bandstop")
    band = passes != stops
    finest, longest = jnp.where(band, place, -jnp.inf).max(), jnp.where(band, place, jnp.inf).min()
    ends = jnp.stack([finest, longest])
    closed = jnp.stack([~high_end | stops, ~low_end | stops])
    return _BandExtent(kind.astype(jnp.int32), jnp.where(jnp.isfinite(ends), ends, 0), closed)


def _band(
    samples: GainSamples, extent: _BandExtent, wavenumbers: Array, spacing: Array
) -> BandNumbers:
    edges = jnp.where(extent.closed, wavelength(wavenumbers, spacing), jnp.array([0, jnp.inf]))
    return BandNumbers(extent.kind, *peak(samples, spacing), (edges[0], edges[1]))


def band_by_wavelength(samples: GainSamples, spacing: Array) -> BandNumbers:
    """Return the band whose edges are its outermost modes, ordered by their own wavelengths.

    Waves in several directions may share a wavelength, up to rounding.
    """
    extent = _extent(samples.sizes, jnp.sqrt(samples.squared_wavenumbers), 1e-6)
    return _band(samples, extent, extent.outermost, spacing)


def band_along_symbol(
    samples: GainSamples, gain: Partial, curve: SymbolCurve, spacing: Array
) -> BandNumbers:
    """Return the band with its edges located between the modes, which are ordered by eigenvalue."""
    place, top = -samples.eigenvalues, samples.sizes.max()
    extent = _extent(samples.sizes, place, 0)
    inner = extent.outermost
    beyond = [
        jnp.where(place > inner[0], place, jnp.inf).min(),
        jnp.where(place < inner[1], place, -jnp.inf).max(),
    ]
    outer = jnp.where(extent.closed & jnp.isfinite(top), jnp.stack(beyond), inner)
    edges = curve.wavenumber(level_crossing(gain, -inner, -outer, top * HALF_POWER))
    return _band(samples, extent, edges, spacing)


def level_crossing(gain: Partial, inner: Array, outer: Array, level: Array) -> Array:
    """Return the eigenvalues between `inner` and `outer` at which the gain's size is `level`."""
    excess = functools.partial(_excess, *jax.lax.stop_gradient((gain, level)))
    side = excess(inner) >= 0
    # The bracket may be the whole spectrum, and the edge many decades nearer to zero.
    steps = jnp.finfo(inner.dtype).nmant + 32
    root = bisect(lambda values: (excess(values) >= 0) == side, inner, outer - inner, steps)
    return _with_implicit_derivative(gain, level, root)


def _excess(gain: Partial, level: Array, values: Array) -> Array:
    return jnp.abs(gain(values)) - level


@jax.custom_jvp
def _with_implicit_derivative(gain: Partial, level: Array, root: Array) -> Array:
    """Return `root`, with the derivatives of all orders that keep it a crossing of `level`."""
    return root


@_with_implicit_derivative.defjvp
@with_standard_numerics
def _crossing_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (gain, level, _), root = primals, _with_implicit_derivative(*primals)
    slope = jax.jvp(lambda v: _excess(gain, level, v), (root,), (jnp.ones_like(root),))[1]
    push = jax.jvp(functools.partial(_excess, values=root), (gain, level), tangents[:2])[1]
    return root, -push * jnp.where(slope != 0, 1 / jnp.where(slope != 0, slope, 1), 0)
