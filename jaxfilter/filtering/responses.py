"""The compiled functions behind a filter's methods.

Each gives NaN where its channel is not `ok`.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfilter.cell.linearize import Linearization
from jaxfilter.filtering.summaries import LeadingMode
from jaxfilter.modes.passband import KINDS, BandNumbers
from jaxfilter.modes.state_space import is_uniform
from jaxfilter.runtime.tracing import compiled, mask_gradient
from jaxfilter.runtime.xla import Work, computed_once, is_eager
from jaxfilter.solvers.spectra import Modes, Spectrum

T = TypeVar("T")


def _masked(ok: Bool[Array, ""], tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), tree)


def _without_fed_totals(channel: Linearization, modes: Modes, result: Array, fill: float) -> Array:
    """Put `fill` in the modes where an input changes a conserved total without end."""
    result = jnp.where(channel.feeds_cell_total.any(), fill, result)
    if channel.system.conserved:
        fed = channel.feeds_tissue_total.any() & is_uniform(modes.eigenvalues())
        result = jnp.where(fed, fill, result)
    return result


def _valid(channel: Linearization, modes: Modes, result: Array, fill: float = jnp.nan) -> Array:
    return _masked(channel.ok, _without_fed_totals(channel, modes, result, fill))


def _spectrum_work(channel: Linearization, spectrum: Spectrum) -> Work:
    return spectrum.work().with_rows(channel.system.states)


def _modes_work(channel: Linearization, tissue_model: Array | bool | None, modes: Modes) -> Work:
    states = channel.system.states
    entries = modes.size * getattr(tissue_model, "size", 1) * max(states // 3, 1) ** 2
    return Work.on(entries).with_rows(states)


def _heavy_work(channel: Linearization, *_: object) -> Work:
    return Work.HEAVY.with_rows(channel.system.states)


def _for_each(channel: Linearization, function: Callable[[Array], Array], values: Array) -> Array:
    """Return `function` of each of `values`, whose axes come first in the result."""
    values = mask_gradient(channel.ok, values)
    if not values.ndim:
        return function(values)
    results = jax.lax.map(function, values.ravel())
    return results.reshape(values.shape + results.shape[1:])


@compiled(work=_modes_work)
def gain(channel: Linearization, frequency: Array | None, modes: Modes) -> Array:
    """Return the transfer function at each `frequency`, or the DC gain if that is None."""

    def at(w: Array | None) -> Array:
        return channel.system.transfer_function(modes.eigenvalues(), modes.radius, w)[0]

    gains = at(None) if frequency is None else _for_each(channel, at, frequency)
    return _valid(channel, modes, gains)


@compiled(work=_heavy_work)
def power_spectrum(channel: Linearization, frequency: Array, modes: Modes) -> Array:
    at = functools.partial(channel.system.power_spectrum, modes.eigenvalues(), modes.radius)
    return _valid(channel, modes, _for_each(channel, at, frequency))


@compiled(work=_heavy_work)
def step_response(channel: Linearization, time: Array, modes: Modes) -> Array:
    def at(t: Array) -> Array:
        response = channel.system.step_response(modes.eigenvalues(), jnp.maximum(t, 0))
        return jnp.where(t < 0, 0, response)

    return _valid(channel, modes, _for_each(channel, at, time))


@compiled(work=_modes_work)
def variance(channel: Linearization, time: Array | None, modes: Modes) -> Array:
    system = channel.system
    if time is not None:
        system = system.with_coloured_sources(mask_gradient(channel.ok, time))
    result = system.variance(modes.eigenvalues(), modes.radius)
    result = _without_fed_totals(channel, modes, result, jnp.inf)
    # Where the path is not ok, only an infinite variance means anything.
    least = jnp.where(channel.ok, -jnp.inf, jnp.where(system.is_finite, jnp.inf, jnp.nan))
    return jnp.where(result >= computed_once(least), result, jnp.nan)


@compiled(work=_heavy_work)
def covariance(channel: Linearization, modes: Modes) -> Array:
    result = channel.system.covariance(modes.eigenvalues())
    return jnp.moveaxis(_valid(channel, modes, result, jnp.inf), (0, 1), (-2, -1))


def growth_rate(channel: Linearization, modes: Modes) -> Array:
    """Return the dispersion relation.

    An eager call compiles the refinement only if it is needed.
    """
    if is_eager() and channel.system.has_closed_form(modes.terms[0][0]):
        rates = _growth_rate(channel, False, modes)
        if not np.isnan(np.asarray(rates).sum()):
            return rates
    return _growth_rate(channel, True, modes)


@compiled("refine", work=_modes_work)
def _growth_rate(channel: Linearization, refine: bool, modes: Modes) -> Array:
    return _masked(channel.ok, channel.system.growth_rates(modes.eigenvalues(), refine))


@compiled(work=_spectrum_work)
def leading_mode(channel: Linearization, spectrum: Spectrum) -> LeadingMode:
    root, wavelength, _ = spectrum.fastest(channel.system)
    return _masked(channel.ok, LeadingMode(root.real, jnp.abs(root.imag), wavelength))


def noise_peak(channel: Linearization, spectrum: Spectrum) -> tuple[Array, Array, Array]:
    """Return the largest variance, its wavelength, and its ratio to the longest mode's variance.

    All are NaN unless it rises above that one by more than rounding.
    """
    variances = functools.partial(variance, channel, None)
    height, wavelength, base = spectrum.largest(channel.system, variances)
    # A flat spectrum is not flat to the last digit, so half of the digits must differ.
    rises = height > base * (1 + jnp.finfo(base.dtype).eps ** 0.5)
    return _masked(channel.ok & rises, (height, wavelength, height / base))


def feeds_a_total(channel: Linearization, spectrum: Spectrum) -> Bool[Array, ""]:
    """Return whether an input changes a total that is conserved in some mode of this tissue."""
    over_tissue = channel.feeds_tissue_total & spectrum.scales.has_uniform
    return (channel.feeds_cell_total | over_tissue).any()


def peak(channel: Linearization, spectrum: Spectrum) -> tuple[Array, Array]:
    """Return the largest size of the DC gain, and its wavelength."""
    return _masked(channel.ok & ~feeds_a_total(channel, spectrum), spectrum.peak(channel.system))


@compiled(work=_spectrum_work)
def passband(channel: Linearization, spectrum: Spectrum) -> BandNumbers:
    band, ok = spectrum.passband(channel.system), channel.ok & ~feeds_a_total(channel, spectrum)
    return _masked(ok, band)._replace(kind=jnp.where(ok, band.kind, KINDS.index("undefined")))
