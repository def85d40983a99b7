"""A filter as a smooth function of wavelength, between the lattice's modes too.

A fixed number of samples stands for the spectrum, so the cost does not grow with the tissue.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxfilter.cell.inputs import Input, one_source, sources
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.passband import HALF_POWER, crossing
from jaxfilter.filtering.status import is_linearized
from jaxfilter.kernels import growth, modal
from jaxfilter.kernels.levels import Curve
from jaxfilter.kernels.system import System
from jaxfilter.tissue.binding import Binding
from jaxfilter.tracing import on_device

_SAMPLES = 48
_ZOOM = np.linspace(-1, 1, 9)


class Span(NamedTuple):
    """The wavenumbers of the tissue's longest and finest wave, and eigenvalues that cover it."""

    lowest: Float[Array, ""]
    highest: Float[Array, ""]
    eigenvalues: Float[Array, " sample"]  # falling


@functools.lru_cache(maxsize=32)
def span_of(binding: Binding) -> Span | None:
    """None if the tissue's modes do not lie on one curve of wavelength."""
    spectrum = binding.spectrum
    if spectrum.curve is None or spectrum.levels is None:
        return None
    outer, inner, outer_k2, inner_k2 = map(np.asarray, spectrum.levels)
    longest = np.add.outer(np.sort(outer_k2)[:2], np.sort(inner_k2)[:2])
    if not longest.any():
        return None
    lowest, highest = np.sqrt([longest[longest > 0].min(), outer_k2.max() + inner_k2.max()])
    top, bottom = np.sqrt(np.abs([outer[-1] + inner[-1], outer[0] + inner[0]]))
    wavenumbers, roots = map(np.asarray, spectrum.curve)
    first = top or np.interp(lowest / 2, wavenumbers, roots)
    # Even in the logarithm at long waves, and in the wavenumber at short ones.
    steps = (np.geomspace(first, bottom, _SAMPLES) * np.linspace(first, bottom, _SAMPLES)) ** 0.5
    steps = (steps * np.geomspace(first, bottom, _SAMPLES)) ** 0.5
    span = Span(lowest, highest, -(np.r_[top, steps] ** 2))  # type: ignore[arg-type]
    return on_device(jax.tree.map(lambda leaf: np.asarray(leaf, binding.dtype), span))


def require_span(binding: Binding, what: str) -> Span:
    if (span := span_of(binding)) is None:
        raise JaxfilterError(
            f"{what} needs a tissue whose gain depends on one wavelength, such as a ring, grid, "
            f"hexagonal lattice or undirected graph; on this one ({binding.modal}) it does not. "
            "Fit a Pattern with its input, or a Target of your own."
        )
    return span


def _highest(function: Callable[[Array], Array], samples: Array, rounds: int) -> Array:
    """Where `function` is highest: at the best of `samples`, then on finer grids around it."""
    best = function(samples).argmax()
    beside = samples[jnp.clip(best + jnp.array([-1, 1]), 0, len(samples) - 1)]

    def zoom(_: int, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        points = jnp.clip(loop[0] + loop[1] * _ZOOM.astype(samples.dtype), samples[-1], samples[0])
        return points[function(points).argmax()], loop[1] / (len(_ZOOM) // 2)

    return jax.lax.fori_loop(
        0, rounds, zoom, (samples[best], jnp.abs(beside - samples[best]).max())
    )[0]


class Response:
    """What the targets of a fit look at. Each quantity is traced once, however many use it."""

    def __init__(self, filt: Filter, readout: str | None, input: Input | None) -> None:
        self.filt, self._readout, self._input = filt, readout, input
        self._span = span_of(filt._binding)

    @property
    def span(self) -> Span:
        assert self._span is not None
        return self._span

    @property
    def curve(self) -> Curve:
        assert self.filt._spectrum.curve is not None
        return self.filt._spectrum.curve

    @property
    def path(self) -> tuple[str, Input]:
        if self._readout is None or self._input is None:
            raise JaxfilterError("This target needs readout= and input=.")
        return self._readout, self._input

    @functools.cached_property
    def _system(self) -> System:
        """With the path, if there is one, so that the growth rate can share it."""
        if self._readout is None or self._input is None:
            return self.filt._linearized(needs_stability=False)[0].system
        source = one_source(self.filt.model._cell, self._input)
        return self.filt._linearized([self._readout], source, needs_stability=False)[0].system

    @functools.cached_property
    def gain(self) -> Partial:
        """As a function of the eigenvalue."""
        _ = self.path
        return modal.gain_curve(self._system, self.filt._spectrum.reach)

    def eigenvalue(self, wavelength: Array) -> Array:
        return self.curve.eigenvalue(2 * np.pi * self.filt.tissue.spacing / wavelength)

    def wavelength(self, eigenvalue: Array) -> Array:
        """Finite even for the uniform mode, so that it can be compared in the logarithm."""
        wavenumber = jnp.maximum(self.curve.wavenumber(eigenvalue), self.span.lowest / 4)
        return 2 * np.pi * self.filt.tissue.spacing / wavenumber

    def _fixed_size(self, eigenvalues: Array) -> Array:
        return jnp.abs(jax.lax.stop_gradient(self.gain)(eigenvalues))

    def slope(self, eigenvalue: Array) -> Array:
        """d log|gain| / d eigenvalue."""
        value, slope = jax.jvp(self.gain, (eigenvalue,), (jnp.ones_like(eigenvalue),))
        return slope / value

    @functools.cached_property
    def peak(self) -> tuple[Array, Array, Array]:
        """The eigenvalue at the gain's peak, the peak's height, and whether it is at an end."""
        samples = self.span.eigenvalues
        near = _highest(self._fixed_size, samples, 5)
        at_end = (near >= samples[0]) | (near <= samples[-1])
        # One Newton step on the slope finishes the search, and carries the peak's derivative.
        slope, bend = jax.jvp(self.slope, (near,), (jnp.ones_like(near),))
        inside = ~at_end & (bend < 0)
        place = near - jnp.where(
            inside, slope / jnp.where(inside, jax.lax.stop_gradient(bend), 1), 0
        )
        return place, jnp.abs(self.gain(near)), at_end

    @functools.cached_property
    def edges(self) -> tuple[Array, Array]:
        """The eigenvalues of the short and the long half-power edge, and whether each is open."""
        place, height, _ = self.peak
        level, near, samples = (
            height * HALF_POWER,
            jax.lax.stop_gradient(place),
            self.span.eigenvalues,
        )
        passes = self._fixed_size(samples) >= level
        inner = jnp.stack(
            [jnp.where(passes, samples, near).min(), jnp.where(passes, samples, near).max()]
        )
        inner = jnp.stack([jnp.minimum(inner[0], near), jnp.maximum(inner[1], near)])
        below = jnp.where(samples < inner[0], samples, samples[-1]).max()
        above = jnp.where(samples > inner[1], samples, samples[0]).min()
        is_open = jnp.stack([passes[-1], passes[0]])
        found = crossing(self.gain, inner, jnp.stack([below, above]), level)
        return jnp.where(is_open, inner, found), is_open

    def largest_variance(self, noise: Sequence[Input] | None) -> Array:
        readout, input = self.path
        inputs = [input] if noise is None else noise
        if self._span is None:
            return self.filt.variance(readout, inputs).max()
        system = self.filt._linearized([readout], sources(self.filt.model._cell, inputs))[0].system
        reach, fixed = self.filt._spectrum.reach, jax.lax.stop_gradient(system)
        place = _highest(lambda v: modal.variance(fixed, v[None], reach), self.span.eigenvalues, 4)
        return modal.variance(system, place[None, None], reach)[0]

    def growth_rate(self) -> Array:
        """The largest at any wavelength that the tissue spans, so never below that of its modes."""
        if self._span is None:
            return self.filt.leading_mode().growth_rate
        rate = growth.highest(self._system, self.span.eigenvalues)
        return jnp.where(is_linearized(self.filt._status), rate, jnp.nan)
