"""`Spectrum`: a tissue's eigenvalues, as a pytree that answers questions about all of its modes.

The questions are whether all are stable, which grows fastest, and where the gain peaks.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxfilter.modes import passband, peak_gain
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.leading_mode import fastest_mode
from jaxfilter.modes.passband import BandNumbers, GainSamples
from jaxfilter.modes.sorted_eigenvalues import EigenvalueBlock, SortedEigenvalues, SymbolCurve
from jaxfilter.modes.stability import all_stable
from jaxfilter.modes.state_space import Eigenvalues
from jaxfilter.numerics.maximization import RunningMaximum, argmax_longest
from jaxfilter.runtime.xla import Work
from jaxfilter.tissue.eigenvalue_tables import USUAL_LEVELS


class SpectrumScales(NamedTuple):
    """A few numbers that describe a spectrum as a whole."""

    radius: Float[Array, ""]  # the size of the largest eigenvalue
    has_uniform: Bool[Array, ""]  # whether some mode has the eigenvalue 0
    spacing: Float[Array, ""]
    finest: Float[Array, ""]  # the wavenumber of the finest mode

    def wavelength(self, squared_wavenumber: Array) -> Array:
        return passband.wavelength(jnp.sqrt(squared_wavenumber), self.spacing)


PerMode = Callable[["Modes"], Array]  # a result for each of some modes


class RightmostRoot(NamedTuple):
    """The rightmost root over all modes, and its mode."""

    root: Complex[Array, ""]
    wavelength: Float[Array, ""]
    eigenvalues: Inexact[Array, " spectrum"]


class Spectrum(Protocol):
    """Reductions over all modes of a tissue, for any `ModeDynamics`."""

    @property
    def scales(self) -> SpectrumScales: ...

    @property
    def is_cheap(self) -> bool:
        """Whether an answer costs so little that a batch may be padded."""

    def work(self) -> Work:
        """Return how much work one answer is, which chooses the compiler's options."""

    def stability(self, system: ModeDynamics) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether every mode decays, and whether that could be decided."""

    def fastest(self, system: ModeDynamics) -> RightmostRoot: ...

    def peak(self, system: ModeDynamics) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The largest size of the gain, and its mode's wavelength."""

    def passband(self, system: ModeDynamics) -> BandNumbers: ...

    def total(self, system: ModeDynamics, function: PerMode) -> Float[Array, ""]:
        """The sum of a result over all modes."""

    def largest(self, system: ModeDynamics, function: PerMode) -> tuple[Array, Array, Array]:
        """A result's largest value, its mode's wavelength, and its value in the longest mode."""


class Modes(NamedTuple):
    """Every mode's eigenvalues, in the tissue's shape: for each carrier, terms that add up."""

    terms: tuple[tuple[Array, ...], ...]
    radius: Float[Array, ""]

    @property
    def size(self) -> int:
        return math.prod(jnp.broadcast_shapes(*(term.shape for term in self.terms[0])))

    def eigenvalues(self) -> Eigenvalues:
        return jnp.stack([functools.reduce(jnp.add, terms) for terms in self.terms])


class ListedSpectrum(NamedTuple):
    """A spectrum that is complex, or has several eigenvalues to a mode. Every mode is evaluated."""

    scales: SpectrumScales
    eigenvalues: Eigenvalues  # with one axis of modes
    squared_wavenumbers: Float[Array, " mode"]

    @property
    def is_cheap(self) -> bool:
        return True

    def work(self) -> Work:
        return Work.on(len(self.squared_wavenumbers))

    def stability(self, system: ModeDynamics) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        return system.is_stable(self.eigenvalues, self.scales.radius).all(), jnp.array(True)

    def fastest(self, system: ModeDynamics) -> RightmostRoot:
        roots, k2 = system.rightmost_root(self.eigenvalues), self.squared_wavenumbers
        index = argmax_longest(roots.real, k2)
        wavelength = self.scales.wavelength(k2[index])
        return RightmostRoot(roots[index], wavelength, self.eigenvalues[:, index])

    def _samples(self, system: ModeDynamics) -> GainSamples:
        values, k2 = self.eigenvalues, self.squared_wavenumbers
        return passband.sampled(system, values, k2, self.scales.radius)

    def peak(self, system: ModeDynamics) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return passband.peak(self._samples(system), self.scales.spacing)

    def passband(self, system: ModeDynamics) -> BandNumbers:
        return passband.band_by_wavelength(self._samples(system), self.scales.spacing)

    def total(self, system: ModeDynamics, function: PerMode) -> Float[Array, ""]:
        return self._each(function).sum()

    def largest(self, system: ModeDynamics, function: PerMode) -> tuple[Array, Array, Array]:
        each, k2 = self._each(function), self.squared_wavenumbers
        best = argmax_longest(each, k2)
        return each[best], self.scales.wavelength(k2[best]), each[k2.argmin()]

    def _each(self, function: PerMode) -> Array:
        return function(Modes(tuple((row,) for row in self.eigenvalues), self.scales.radius))


class RealSpectrum(NamedTuple):
    """A spectrum with one real eigenvalue to a mode, in which a search finds the modes that decide.

    `order` puts the modes in a row for the passband: by eigenvalue if that falls steadily with the
    wavenumber, and otherwise by their own wavelengths.
    """

    scales: SpectrumScales
    levels: SortedEigenvalues
    order: SymbolCurve | ListedSpectrum
    known: RightmostRoot | None = None  # of the one system that it will be asked about

    @property
    def is_cheap(self) -> bool:
        return True

    def work(self) -> Work:
        is_usual = self.levels.outer.values.size * self.levels.inner.values.size <= USUAL_LEVELS
        if isinstance(self.order, ListedSpectrum):
            return self.order.work()
        return Work.LIGHT if is_usual else Work.MODERATE

    def stability(self, system: ModeDynamics) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        rate = None if self.known is None else self.known.root.real
        return all_stable(system, self.levels, rate), jnp.array(True)

    def fastest(self, system: ModeDynamics) -> RightmostRoot:
        if self.known is not None:
            return self.known
        root, value, square = fastest_mode(system, self.levels)
        return RightmostRoot(root, self.scales.wavelength(square), value[None])

    def _samples(self, system: ModeDynamics, with_edges: bool) -> GainSamples:
        values, squares = peak_gain.gain_candidates(system, self.levels, with_edges)
        return passband.sampled(system, values[None], squares, self.scales.radius)

    def peak(self, system: ModeDynamics) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return passband.peak(self._samples(system, False), self.scales.spacing)

    def passband(self, system: ModeDynamics) -> BandNumbers:
        if isinstance(self.order, ListedSpectrum):
            return self.order.passband(system)
        gain = system.gain_curve(self.scales.radius)
        samples = self._samples(system, True)
        return passband.band_along_symbol(samples, gain, self.order, self.scales.spacing)

    def total(self, system: ModeDynamics, function: PerMode) -> Float[Array, ""]:
        def add(total: Array, some: EigenvalueBlock) -> Array:
            each = function(Modes(((some.values,),), self.scales.radius))
            return total + jnp.where(some.counts > 0, some.counts * each, 0).sum()

        zero = jnp.zeros_like(self.scales.radius)
        return self.levels.fold(add, zero, peak_gain.block_size(system))

    def largest(self, system: ModeDynamics, function: PerMode) -> tuple[Array, Array, Array]:
        def visit(best: RunningMaximum, some: EigenvalueBlock) -> RunningMaximum:
            return best.update(function(Modes(((some.values,),), self.scales.radius)), some.k2)

        base = function(Modes(((self.levels.high[None],),), self.scales.radius))[0]
        first = RunningMaximum(base, jnp.zeros_like(base))
        best = self.levels.fold(visit, first, peak_gain.block_size(system))
        return best.value, self.scales.wavelength(best.k2), base
