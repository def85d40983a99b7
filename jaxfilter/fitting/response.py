"""A filter's gain as a smooth function of wavelength, between the lattice's modes too.

A fixed number of samples stands for the spectrum, so the cost does not grow with the tissue.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxfilter.cell.inputs import Input, Noise, one_source, sources
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.guards import ResultGuard
from jaxfilter.filtering.linear_tissue import LinearTissue
from jaxfilter.filtering.status import is_linearized
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.passband import HALF_POWER, level_crossing
from jaxfilter.modes.sorted_eigenvalues import SymbolCurve
from jaxfilter.numerics.maximization import refine_maximum
from jaxfilter.solvers.base import Solver
from jaxfilter.solvers.spectrum_samples import SpectrumSamples

_SLOPED_END = 0.1  # octaves over which a mode passes from near the peak to far from it


def require_samples(solver: Solver, what: str) -> SpectrumSamples:
    """Return the tissue's sampled spectrum, or raise an error that says `what` needs one."""
    if (sampled_spectrum := solver.sampled_spectrum) is None:
        raise JaxfilterError(
            f"{what} needs a tissue whose gain depends on one wavelength, such as a ring, grid, "
            f"hexagonal lattice or undirected graph; on this one ({solver.modal}) it does not. "
            "Fit a Pattern with its input, or a Target of your own."
        )
    return sampled_spectrum


def _size_of_gain(system: ModeDynamics, sampled: SpectrumSamples, values: Array) -> Array:
    return jnp.abs(system.transfer_function(sampled.spectra(values), -sampled.eigenvalues[-1])[0])


class SmoothResponse:
    """The quantities that a fit's targets are scored on.

    Each is traced once, however many use it.
    """

    def __init__(
        self,
        linear: LinearTissue,
        sampled_spectrum: SpectrumSamples | None,
        readout: str | None,
        input: Input | None,
    ) -> None:
        self._linear, self._samples = linear, sampled_spectrum
        self._readout, self._input = readout, input
        self._scales, self._cell = linear.spectrum.scales, linear.definition.cell
        self._paths, self.filt = ResultGuard(linear, throw=False), Filter(linear, False)

    @property
    def sampled_spectrum(self) -> SpectrumSamples:
        assert self._samples is not None
        return self._samples

    @property
    def _is_real(self) -> bool:
        """Whether one real eigenvalue describes a wave, as it does without advection."""
        return self._samples is not None and self._samples.flow is None

    @property
    def curve(self) -> SymbolCurve:
        return self.sampled_spectrum.curve

    @property
    def channel(self) -> tuple[str, Input]:
        if self._readout is None or self._input is None:
            raise JaxfilterError("This target needs readout= and input=.")
        return self._readout, self._input

    @functools.cached_property
    def _system(self) -> ModeDynamics:
        """The dynamics, with the input and readout if there are any.

        The growth rate shares them.
        """
        if self._readout is None or self._input is None:
            return self._paths.channel(needs_stability=False).system
        source = one_source(self._cell, self._input)
        return self._paths.channel([self._readout], source, needs_stability=False).system

    @functools.cached_property
    def gain(self) -> Partial:
        """The DC gain as a function of the eigenvalue. With advection, this is its size."""
        _ = self.channel
        if not self._is_real:
            return Partial(_size_of_gain, self._system, self.sampled_spectrum)
        return self._system.gain_curve(self._scales.radius)

    def eigenvalue(self, wavelength: Array) -> Array:
        return self.curve.eigenvalue(2 * np.pi * self._scales.spacing / wavelength)

    def _wavenumber(self, eigenvalue: Array) -> Array:
        return jnp.maximum(self.curve.wavenumber(eigenvalue), self.sampled_spectrum.lowest / 4)

    def wavelength(self, eigenvalue: Array) -> Array:
        """Return an eigenvalue's wavelength.

        It is finite for the uniform mode, to have a logarithm.
        """
        return 2 * np.pi * self._scales.spacing / self._wavenumber(eigenvalue)

    def _fixed_size(self, eigenvalues: Array) -> Array:
        return jnp.abs(jax.lax.stop_gradient(self.gain)(eigenvalues))

    def slope(self, eigenvalue: Array) -> Array:
        """d log|gain| / d eigenvalue."""
        value, slope = jax.jvp(self.gain, (eigenvalue,), (jnp.ones_like(eigenvalue),))
        return slope / value

    @functools.cached_property
    def peak(self) -> tuple[Array, Array, Array]:
        """The eigenvalue at the gain's peak, the peak's height, and whether it is at an end."""
        samples = self.sampled_spectrum.eigenvalues
        near = refine_maximum(self._fixed_size, samples, 5)
        at_end = (near >= samples[0]) | (near <= samples[-1])
        # One Newton step on the slope finishes the search, and carries the peak's derivative.
        slope, bend = jax.jvp(self.slope, (near,), (jnp.ones_like(near),))
        inside = ~at_end & (bend < 0)
        step = slope / jnp.where(inside, jax.lax.stop_gradient(bend), 1)
        place = near - jnp.where(inside, step, 0)
        return place, jnp.abs(self.gain(near)), at_end

    def prominence(self, with_jacobian: Array) -> tuple[Array, Array]:
        """Return two measures of how well the peak would be seen.

        They are the share of a white prepattern's variance that ends up within an octave of the
        peak, and the peak's height over the gain at twice its wavelength. The share's derivatives
        cost more than all the rest of a step, so they are computed only `with_jacobian`.
        """
        (place, height, _), density = self.peak, self.sampled_spectrum.density
        centre = self._wavenumber(place)
        fixed_centre, unit = jax.lax.stop_gradient((centre, height))
        # The octave's ends are sloped, so that the share does not jump as the peak moves.
        octaves = jnp.abs(jnp.log2(jnp.maximum(density.wavenumbers / fixed_centre, 0.1)))
        near = jnp.clip(0.5 + (1 - octaves) / _SLOPED_END, 0, 1)

        def share(gain: Partial) -> Array:
            powers = density.counts * (gain(density.eigenvalues) / unit) ** 2
            return (near * powers).sum() / powers.sum()

        branches = share, lambda gain: share(jax.lax.stop_gradient(gain))
        found = jax.lax.cond(with_jacobian, *branches, self.gain)
        longer = jnp.abs(self.gain(self.curve.eigenvalue(centre / 2))) / height
        # The floor keeps the ratio finite where the gain passes through zero.
        return found, 1 / jnp.maximum(longer, 1e-3)

    @functools.cached_property
    def edges(self) -> tuple[Array, Array]:
        """The eigenvalues of the short and the long half-power edge, and whether each is open."""
        place, height, _ = self.peak
        level, near, samples = (
            height * HALF_POWER,
            jax.lax.stop_gradient(place),
            self.sampled_spectrum.eigenvalues,
        )
        passes = self._fixed_size(samples) >= level
        passing = jnp.where(passes, samples, near)
        inner = jnp.stack([passing.min(), passing.max()])
        inner = jnp.stack([jnp.minimum(inner[0], near), jnp.maximum(inner[1], near)])
        below = jnp.where(samples < inner[0], samples, samples[-1]).max()
        above = jnp.where(samples > inner[1], samples, samples[0]).min()
        is_open = jnp.stack([passes[-1], passes[0]])
        found = level_crossing(self.gain, inner, jnp.stack([below, above]), level)
        return jnp.where(is_open, inner, found), is_open

    def largest_variance(self, noise: Sequence[Noise] | None) -> Array:
        """Return the largest variance at any wavelength, under this noise or the fit's input."""
        readout = self._readout if noise and self._readout else self.channel[0]
        inputs = noise or [self.channel[1]]
        if not self._is_real:
            return self.filt.variance(readout, inputs).max()
        system = self._paths.channel([readout], sources(self._cell, inputs)).system
        radius, fixed = self._scales.radius, jax.lax.stop_gradient(system)
        samples = self.sampled_spectrum.eigenvalues
        place = refine_maximum(lambda v: fixed.variance(v[None], radius), samples, 4)
        return system.variance(place[None, None], radius)[0]

    def growth_rate(self) -> Array:
        """Return the largest growth rate at any wavelength that the tissue spans.

        With a total conserved over the tissue it jumps at the uniform mode, so only the modes
        count.
        """
        if not self._is_real or self._linear.totals.over_tissue:
            return self.filt.leading_mode().growth_rate
        rate = self._system.max_growth_rate(self.sampled_spectrum.eigenvalues)
        return jnp.where(is_linearized(self._linear.state.status), rate, jnp.nan)
