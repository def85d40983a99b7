"""What is known of a tissue's eigenvalues, as pytrees that answer the scalar questions."""

import functools
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxfilter.kernels import bands, growth, modal, search
from jaxfilter.kernels.bands import BandNumbers, Samples
from jaxfilter.kernels.levels import Curve, Levels
from jaxfilter.kernels.system import Eigenvalues, System


class Scales(NamedTuple):
    reach: Float[Array, ""]  # the size of the largest eigenvalue
    has_uniform: Bool[Array, ""]  # whether some mode has the eigenvalue 0
    spacing: Float[Array, ""]
    finest: Float[Array, ""]  # the wavenumber of the finest mode


class Spectrum(Protocol):
    @property
    def scales(self) -> Scales: ...

    @property
    def is_cheap(self) -> bool:
        """Whether an answer costs so little that a batch may be padded."""

    def stability(self, system: System) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether every mode decays, and whether that could be decided."""

    def fastest(self, system: System) -> tuple[Complex[Array, ""], Float[Array, ""]]:
        """The rightmost root over all modes, and its mode's wavelength."""

    def peak(self, system: System) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The largest size of the gain, and its mode's wavelength."""

    def passband(self, system: System) -> BandNumbers: ...


class Modes(NamedTuple):
    """Every mode's eigenvalues, in the tissue's shape: for each carrier, terms that add up."""

    terms: tuple[tuple[Array, ...], ...]
    reach: Float[Array, ""]

    def eigenvalues(self) -> Eigenvalues:
        return jnp.stack([functools.reduce(jnp.add, terms) for terms in self.terms])


class Listed(NamedTuple):
    """Eigenvalues that are complex, or several to a mode. Every mode is visited."""

    scales: Scales
    eigenvalues: Eigenvalues  # with one axis of modes
    squared_wavenumbers: Float[Array, " mode"]

    @property
    def is_cheap(self) -> bool:
        return True

    def stability(self, system: System) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        return modal.stable(system, self.eigenvalues, self.scales.reach).all(), jnp.array(True)

    def fastest(self, system: System) -> tuple[Complex[Array, ""], Float[Array, ""]]:
        roots, k2 = growth.rightmost(system, self.eigenvalues), self.squared_wavenumbers
        index = bands.longest_among_largest(roots.real, k2)
        return roots[index], bands.wavelength(jnp.sqrt(k2[index]), self.scales.spacing)

    def _samples(self, system: System) -> Samples:
        return bands.sampled(system, self.eigenvalues, self.squared_wavenumbers, self.scales.reach)

    def peak(self, system: System) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return bands.peak(self._samples(system), self.scales.spacing)

    def passband(self, system: System) -> BandNumbers:
        return bands.by_wavelength(self._samples(system), self.scales.spacing)


class Searched(NamedTuple):
    """One real eigenvalue to a mode, so that a few modes decide.

    `order` puts the modes in a row for the passband: by eigenvalue if that falls steadily with
    the wavenumber, and otherwise by their own wavelengths.
    """

    scales: Scales
    levels: Levels
    order: Curve | Listed

    @property
    def is_cheap(self) -> bool:
        return True

    def stability(self, system: System) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        return search.all_stable(system, self.levels), jnp.array(True)

    def fastest(self, system: System) -> tuple[Complex[Array, ""], Float[Array, ""]]:
        root, _, square = search.fastest(system, self.levels)
        return root, bands.wavelength(jnp.sqrt(square), self.scales.spacing)

    def _samples(self, system: System, with_zeros: bool) -> Samples:
        values, squares = search.gain_samples(system, self.levels, with_zeros)
        return bands.sampled(system, values[None], squares, self.scales.reach)

    def peak(self, system: System) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return bands.peak(self._samples(system, False), self.scales.spacing)

    def passband(self, system: System) -> BandNumbers:
        if isinstance(self.order, Listed):
            return self.order.passband(system)
        gain = modal.gain_curve(system, self.scales.reach)
        return bands.along_curve(self._samples(system, True), gain, self.order, self.scales.spacing)
