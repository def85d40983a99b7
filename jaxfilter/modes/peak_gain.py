"""The few modes that decide the peak gain and the passband, so that the rest need no visit.

The gain is a rational function of the eigenvalue, and is monotone between its turning points and
poles. So its extremes lie at the modes beside those points, or at an end of the spectrum.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.modes import rational
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.passband import HALF_POWER
from jaxfilter.modes.sorted_eigenvalues import EigenvalueBlock, SortedEigenvalues
from jaxfilter.numerics.maximization import RunningMaximum
from jaxfilter.numerics.polynomials import Polynomial, derivative, real_roots

Candidates = tuple[Array, Array]  # the eigenvalues of some modes, and their squared wavenumbers

# up to here, a scan of all eigenvalues is cheaper than bisecting for turning points
FEW_LEVELS = 2**12
_SEARCHED_RANK = 4  # with more signals, the gain's turning points cost more than visiting modes


def spectral_radius(levels: SortedEigenvalues) -> Array:
    return jnp.maximum(jnp.abs(levels.low), jnp.abs(levels.high))


def block_size(system: ModeDynamics) -> int:
    """Return how many eigenvalues a scan takes at a time: fewer where each needs a dense solve."""
    return 128 if system.is_rational else 16


def for_simd_lanes(levels: SortedEigenvalues, states: int) -> SortedEigenvalues:
    """Prepare eigenvalues for a SIMD kernel. Up to three states, one kernel serves every size."""
    few = states > 3 and int(levels.size) <= FEW_LEVELS
    return dataclasses.replace(levels, one_by_one=True, few=few)


def roots_in_spectrum(
    polynomials: list[Polynomial], unit: rational.Scaling, levels: SortedEigenvalues
) -> list[Array]:
    """Return the real roots of polynomials in the scaled eigenvalue, within the spectrum."""
    low, high = levels.low / unit.eigenvalue, levels.high / unit.eigenvalue
    return [root * unit.eigenvalue for p in polynomials for root in real_roots(p, low, high)]


def conserved_endpoint(system: ModeDynamics, levels: SortedEigenvalues) -> list[Array]:
    """Return the uniform mode's eigenvalue if totals are conserved there, and otherwise nothing.

    Results jump at that mode, so its neighbour counts as an end of the spectrum too.
    """
    return [levels.high] * bool(system.conserved)


class _GainScan(NamedTuple):
    """What a scan of every mode's gain keeps."""

    peak: RunningMaximum  # of the gain's size, with its eigenvalue as data
    # A row for the modes in the passband, and one for the rest. Each holds minus their lowest
    # eigenvalue, and their highest, so that both are updated by a maximum.
    ends: Float[Array, "2 2"]


def _scanned_candidates(
    system: ModeDynamics, levels: SortedEigenvalues, with_edges: bool
) -> Candidates:
    """Scan every mode for the peak and, in a second pass, for the outermost that pass or do not."""
    gain, eps = system.gain_curve(spectral_radius(levels)), jnp.finfo(system.a.dtype).eps

    def visit(scan: _GainScan, some: EigenvalueBlock) -> _GainScan:
        sizes = jnp.abs(gain(some.values))
        peak = scan.peak.update(sizes, some.k2, some.values)
        passes = sizes >= peak.value * HALF_POWER
        both = jnp.stack([-some.values, some.values])
        ends = jnp.where(jnp.stack([passes, ~passes])[:, None], both, -jnp.inf).max(axis=-1)
        return _GainScan(peak, jnp.maximum(ends, scan.ends))

    def visit_all(_: int, scan: _GainScan) -> _GainScan:
        return levels.fold(visit, scan._replace(ends=none), 4 * block_size(system))

    none = jnp.full((2, 2), -jnp.inf, system.a.dtype)
    first = _GainScan(RunningMaximum(none[0, 0], -none[0, 0], levels.high), none)
    scan = jax.lax.fori_loop(0, 1 + with_edges, visit_all, first)
    points = scan.peak.data[None]
    if with_edges:
        ends = (scan.ends * jnp.array([-1, 1])).ravel()
        points = jnp.append(points, jnp.where(jnp.isfinite(ends), ends, scan.peak.data))
    # A few roundings to each side, so that `around` gives each point and both its neighbours.
    nudge = 16 * eps * jnp.abs(points) + jnp.finfo(points.dtype).tiny ** 0.5
    return levels.around([*(points - nudge), *(points + nudge)])


def gain_candidates(
    system: ModeDynamics, levels: SortedEigenvalues, with_edges: bool
) -> Candidates:
    """Return modes that include the peak gain and, `with_edges`, those beside the band's edges."""
    system = jax.lax.stop_gradient(system)
    if not system.is_rational or system.rank > _SEARCHED_RANK:
        return _scanned_candidates(system, levels, with_edges)
    unit = rational.scaling(system, spectral_radius(levels))
    top = rational.numerator(system, unit, 0, in_s=False)[0].powers
    bottom = rational.characteristic(system, unit, in_s=False)[0].powers
    # The numerator of the gain's derivative. Terms of equal powers cancel.
    slope: dict[int, Array] = {}
    for i, above in enumerate(top):
        for j, below in enumerate(bottom):
            if i != j:
                slope[i + j - 1] = slope.get(i + j - 1, 0) + (i - j) * above * below
    turning: list[Polynomial] = [[slope[k] for k in sorted(slope)], derivative(bottom)]
    points = roots_in_spectrum(turning + [top] * with_edges, unit, levels)
    return levels.around(points + conserved_endpoint(system, levels))
