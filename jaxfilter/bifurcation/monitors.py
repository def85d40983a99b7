"""Test functions for the continuation: stability margins that vary smoothly with the parameters.

The largest growth rate alone would not do, since a slow, idle state can hide the rise of another
root. So every margin of a spread of modes is monitored.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxfilter.modes import passband
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.state_space import POLYNOMIAL_STATES, Eigenvalues
from jaxfilter.numerics.linalg import rate_scale, tree_where
from jaxfilter.numerics.maximization import argmax_longest
from jaxfilter.solvers.base import Solver
from jaxfilter.solvers.spectra import ListedSpectrum, RealSpectrum, Spectrum
from jaxfilter.tissue.derivatives import FirstDerivative
from jaxfilter.tissue.eigenvalue_tables import without_padding

# modes monitored by the Routh table, and by the far costlier roots
_WATCHED, _WATCHED_BY_ROOTS = 512, 32
_WAVES = 128  # wavenumbers sampled on a continuum, evenly in the logarithm
# The least wavenumber sampled is the smaller of these shares of the tissue's highest wavenumber and
# of the one at which transport rivals the reactions. A longer wave behaves as the uniform mode.
_LONGEST, _LONGEST_OF_CELL = 1e-6, 1e-4
_DIPS = 3  # how many local minima of the margins are refined at once
# Refinement stops once the second difference of log(margin) is below this: the samples then resolve
# the minimum.
_SHALLOW = 0.05


class CriticalMode(NamedTuple):
    """The mode that is nearest to instability."""

    eigenvalues: Inexact[Array, " spectrum"]
    wavelength: Float[Array, ""]
    is_free: Bool[Array, ""]  # to change its wavelength, as inside a continuum's range

    @property
    def is_long_wave_limit(self) -> Bool[Array, ""]:
        """Whether it stands for ever longer waves, and not for the uniform mode."""
        return (self.wavelength == np.inf) & (self.eigenvalues != 0).any(axis=-1)


class StabilityReport(NamedTuple):
    """Whether a tissue is stable, by what margins, and which mode is least so."""

    stable: Bool[Array, ""]
    margins: Float[Array, " margin"]  # rates, all positive while it is stable
    mode: CriticalMode


class StabilityMonitor(Protocol):
    """What the continuation asks about a tissue's modes at each step."""

    def covering(self, systems: Sequence[ModeDynamics]) -> "StabilityMonitor":
        """Return a monitor whose wavenumbers cover the length scales of these systems."""

    def probe(self, system: ModeDynamics) -> StabilityReport:
        """Test the stability of a system, and measure its margins."""

    def unstable_mode(self, system: ModeDynamics, probed: CriticalMode) -> CriticalMode:
        """Return the mode that has just lost stability, given the one that `probe` reported."""

    @property
    def longest(self) -> Float[Array, ""]:
        """The longest wavelength."""


def _tracks_fastest(system: ModeDynamics) -> bool:
    """Return whether to monitor the largest growth rate too.

    It costs too much in a large cell, and is always 0 if every state is a conserved total.
    """
    return system.conserved < system.states <= POLYNOMIAL_STATES


class DiscreteMonitor(NamedTuple):
    """The monitor of a lattice or graph. All modes decide stability, and a spread gives margins."""

    spectrum: Spectrum
    for_routh: Eigenvalues  # the modes whose margins come from Routh's table, where it applies
    for_roots: Eigenvalues  # the fewer modes whose margins come from their roots, where it does not
    longest: Float[Array, ""]

    def covering(self, systems: Sequence[ModeDynamics]) -> "DiscreteMonitor":
        return self

    def probe(self, system: ModeDynamics) -> StabilityReport:
        is_cheap = system.has_real_polynomials(self.for_routh)
        spread = system.stability_margins(self.for_routh if is_cheap else self.for_roots).ravel()
        if not _tracks_fastest(system):
            placeholder = CriticalMode(self.for_roots[:, 0], self.longest, jnp.array(False))
            return StabilityReport(self.spectrum.stability(system)[0], spread, placeholder)
        root, wavelength, values = self.spectrum.fastest(system)
        mode = CriticalMode(values, wavelength, jnp.array(False))
        return StabilityReport(root.real < 0, jnp.append(spread, -root.real), mode)

    def unstable_mode(self, system: ModeDynamics, probed: CriticalMode) -> CriticalMode:
        if _tracks_fastest(system):
            return probed
        # The uniform mode's rate is then 0, and would tie with the critical mode's. A shift that is
        # small, yet above float32's rounding, breaks the tie.
        if system.conserved == system.states:
            system = system.shifted(-rate_scale(system.sizes(self.for_roots[:, -1])) * 1e-6)
        _, wavelength, values = self.spectrum.fastest(system)
        return CriticalMode(values, wavelength, probed.is_free)


class _MinimumMargin(NamedTuple):
    """The least stability margin found so far, and its wavenumber."""

    margin: Float[Array, ""]
    wavenumber: Float[Array, ""]
    margins_by_row: Float[Array, " state"]  # the least of each margin over the wavenumbers so far


class _GridRefinement(NamedTuple):
    """The state of the refinement around the margins' dips."""

    centres: Float[Array, " dip"]  # logarithms of wavenumbers
    step: Float[Array, ""]
    bend: Float[Array, ""]
    least: _MinimumMargin


class ContinuumMonitor(NamedTuple):
    """The monitor of a continuum, at every wavenumber k from `lowest` to `highest`.

    Each operator's eigenvalue is `linear` k + `square` k^2.
    """

    lowest: Float[Array, ""]
    highest: Float[Array, ""]
    linear: Inexact[Array, " spectrum"]
    square: Float[Array, " spectrum"]
    spacing: Float[Array, ""]
    first: Float[Array, ""]  # where the logarithmic grid begins; `lowest`, which may be 0, is added

    def covering(self, systems: Sequence[ModeDynamics]) -> "ContinuumMonitor":
        powers = jnp.where(self.square != 0, 2.0, 1.0)
        own = jnp.stack([system.crossover_wavenumber(powers) for system in systems]).min()
        first = jnp.minimum(_LONGEST * self.highest, _LONGEST_OF_CELL * own)
        return self._replace(first=jnp.maximum(self.lowest, first))

    @property
    def longest(self) -> Float[Array, ""]:
        return passband.wavelength(self.lowest, self.spacing)

    def _eigenvalues(self, k: Float[Array, " wave"]) -> Eigenvalues:
        return self.linear[:, None] * k + self.square[:, None] * k**2

    def probe(self, system: ModeDynamics) -> StabilityReport:
        """Find the least margin over all wavenumbers, by refining grids around its sharpest dips.

        `numerics.maximization.refine_maximum` would not do. It refines around the best sample, and
        near a threshold the unstable band is narrower than the samples' spacing, so another may be
        lower. The dip still shows between coarse samples, in the curvature of the margins'
        logarithms.
        """
        eps, first = jnp.finfo(self.lowest.dtype).eps, self.first
        step = jnp.nan_to_num(jnp.log(self.highest / first)) / (_WAVES - 1)
        places = jnp.log(first) + step * jnp.arange(-1, _WAVES + 1)
        inside = jnp.exp(places[2:-2])
        k = jnp.r_[jnp.exp(places[0]), first, inside, self.highest, jnp.exp(places[-1])]
        k = jnp.append(k, self.lowest)
        found = system.stability_margins(self._eigenvalues(k))
        bends = _log_curvature(found[:, :-1])
        peaks = (bends >= jnp.roll(bends, 1)) & (bends >= jnp.roll(bends, -1))
        deepest = jax.lax.top_k(jnp.where(peaks.at[0].set(True).at[-1].set(True), bends, 0), _DIPS)
        least = self._least(_MinimumMargin(jnp.inf + step, first, found[:, -1]), found, k)

        def closer(grid: _GridRefinement) -> _GridRefinement:
            places = grid.centres[:, None] + grid.step / 3 * jnp.arange(-4, 5)
            k = jnp.exp(places).ravel()
            found = system.stability_margins(self._eigenvalues(k))
            bends = _log_curvature(found.reshape(-1, *places.shape))
            centres = jnp.take_along_axis(places, bends.argmax(axis=1)[:, None] + 1, 1)[:, 0]
            least = self._least(grid.least, found, k)
            return _GridRefinement(centres, grid.step / 3, bends.max(), least)

        grid = _GridRefinement(places[deepest[1] + 1], step, bends.max(), least)
        least = jax.lax.while_loop(
            lambda grid: (grid.bend > _SHALLOW) & (grid.step > eps**0.5), closer, grid
        ).least
        wave = least.wavenumber
        mode = CriticalMode(
            self._eigenvalues(wave[None])[:, 0],
            passband.wavelength(wave, self.spacing),
            (wave > first) & (wave < self.highest),
        )
        watched = jnp.append(found[:, np.r_[1 : _WAVES + 1 : 4, _WAVES, -1]], least.margins_by_row)
        return StabilityReport(least.margin > 0, watched, mode)

    def _least(
        self, so_far: _MinimumMargin, found: Array, k: Float[Array, " wave"]
    ) -> _MinimumMargin:
        """Take these wavenumbers into the least margin. A tie goes to the longest wave."""
        sizes = jnp.abs(found).min(axis=0)
        # Past a zero in Routh's column, the next entry is huge, and says nothing.
        each = jnp.where((found > 0).all(axis=0), sizes, -jnp.nan_to_num(sizes))
        inside = (k >= self.lowest) & (k <= self.highest)
        each = jnp.where(inside, each, jnp.inf)
        index: Int[Array, ""] = argmax_longest(-each, k)
        lower = each[index] < so_far.margin
        return _MinimumMargin(
            jnp.where(lower, each[index], so_far.margin),
            jnp.where(lower, k[index], so_far.wavenumber),
            jnp.minimum(so_far.margins_by_row, jnp.where(inside, found, jnp.inf).min(axis=1)),
        )

    def unstable_mode(self, system: ModeDynamics, probed: CriticalMode) -> CriticalMode:
        # A band that reaches the longest wave begins there, unless totals are held in it.
        values = self._eigenvalues(self.lowest[None])
        reaches = ~(system.stability_margins(values) > 0).all()
        longest = CriticalMode(values[:, 0], self.longest, jnp.array(False))
        # If totals are held, the longest sampled wave stands for the limit of ever longer ones. The
        # 1e-9 allows for rounding in converting its wavenumber.
        is_limit = probed.wavelength >= passband.wavelength(self.first, self.spacing) * (1 - 1e-9)
        limit = probed._replace(wavelength=jnp.where(is_limit, self.longest, probed.wavelength))
        return tree_where(reaches, longest, limit)


def _log_curvature(found: Float[Array, "margin *dip sample"]) -> Float[Array, "*dip inner_sample"]:
    """Return the summed positive second differences of the margins' logarithms, by sample."""
    logs = jnp.log(jnp.abs(found) + jnp.finfo(found.dtype).tiny)
    return jnp.nan_to_num(jnp.diff(logs, 2)).clip(0).sum(axis=0)


def monitor_for(solver: Solver) -> StabilityMonitor:
    """Return the monitor for a tissue. One whose modes are not known is an error."""
    _ = solver.modes  # raises that error
    modal, spectrum = solver.modal, solver.spectrum
    slopes = np.array([isinstance(carrier, FirstDerivative) for carrier in solver.carriers])
    if not modal.has_cells and (~slopes).sum() == 1:
        k = np.sqrt(modal.squared_wavenumbers())
        linear = 1j * slopes if slopes.any() else 0.0 * slopes
        return solver.arrays(
            ContinuumMonitor._make((k.min(), k.max(), linear, slopes - 1.0, modal.spacing, k.min()))
        )
    if isinstance(spectrum, ListedSpectrum):
        k2, values = np.asarray(spectrum.squared_wavenumbers), np.asarray(spectrum.eigenvalues)
        values = values[:, np.argsort(k2)]
    else:
        assert isinstance(spectrum, RealSpectrum)
        (outer, outer_k2, _), (inner, inner_k2, _) = map(without_padding, spectrum.levels.tables)
        values = np.r_[outer + inner[0], outer[-1] + inner[1:]][None, ::-1]
        k2 = outer_k2.min() + inner_k2.min()
    with np.errstate(divide="ignore"):
        longest = 2 * np.pi * modal.spacing / np.sqrt(np.min(k2))
    watched = (_sample_modes(values, count) for count in (_WATCHED, _WATCHED_BY_ROOTS))
    return DiscreteMonitor._make((spectrum, *solver.arrays((*watched, longest))))


def _sample_modes(values: np.ndarray, count: int) -> np.ndarray:
    """Choose `count` of the modes: every long wave, and ever fewer of the fine ones."""
    ranks = np.maximum(np.geomspace(1, values.shape[1], count).round(), np.arange(1, count + 1))
    return values[:, np.minimum(ranks, values.shape[1]).astype(int) - 1]
