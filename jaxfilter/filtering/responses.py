"""The compiled cores behind a filter's methods. Each is NaN where its path is not `ok`."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfilter.cell.linearize import Linearization
from jaxfilter.filtering.summaries import LeadingMode
from jaxfilter.modes import dense, dispersion, modal
from jaxfilter.modes.passband import KINDS, BandNumbers
from jaxfilter.modes.state_space import System, is_uniform
from jaxfilter.runtime.tracing import compiled, mask_gradient
from jaxfilter.runtime.xla import Work, computed_once, is_eager
from jaxfilter.solvers.spectra import Modes, Spectrum

T = TypeVar("T")


def _masked(ok: Bool[Array, ""], tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), tree)


def _without_fed_totals(path: Linearization, modes: Modes, result: Array, fill: float) -> Array:
    """An input that changes a total drives it for ever, in every mode where it is held."""
    result = jnp.where(path.feeds_cell_total.any(), fill, result)
    if path.system.held:
        fed = path.feeds_tissue_total.any() & is_uniform(modes.eigenvalues())
        result = jnp.where(fed, fill, result)
    return result


def _valid(path: Linearization, modes: Modes, result: Array, fill: float = jnp.nan) -> Array:
    return _masked(path.ok, _without_fed_totals(path, modes, result, fill))


def _of_spectrum(path: Linearization, spectrum: Spectrum) -> Work:
    return spectrum.work().with_rows(path.system.states)


def _of_modes(path: Linearization, setting: Array | bool | None, modes: Modes) -> Work:
    states = path.system.states
    entries = modes.size * getattr(setting, "size", 1) * max(states // 3, 1) ** 2
    return Work.on(entries).with_rows(states)


def _heavy(path: Linearization, *_: object) -> Work:
    return Work.HEAVY.with_rows(path.system.states)


def _for_each(function: Callable[[Array], Array], values: Array) -> Array:
    """`function` of each of `values`, whose axes come first in the result."""
    if not values.ndim:
        return function(values)
    results = jax.lax.map(function, values.ravel())
    return results.reshape(values.shape + results.shape[1:])


def _gains_at(system: System, modes: Modes, frequency: Array) -> Array:
    return modal.gain(modal.at_frequency(system, frequency), modes.eigenvalues(), modes.reach)


@compiled(work=_of_modes)
def gain(path: Linearization, frequency: Array | None, modes: Modes) -> Array:
    if frequency is None:
        result = modal.gain(path.system, modes.eigenvalues(), modes.reach)[0]
    else:
        result = _for_each(
            lambda w: _gains_at(path.system, modes, w)[0], mask_gradient(path.ok, frequency)
        )
    return _valid(path, modes, result)


@compiled(work=_heavy)
def power_spectrum(path: Linearization, frequency: Array, modes: Modes) -> Array:
    def power(w: Array) -> Array:
        gains = path.system.scaled(_gains_at(path.system, modes, w), modes.eigenvalues())
        return (gains.real**2 + gains.imag**2).sum(axis=0)

    return _valid(path, modes, _for_each(power, mask_gradient(path.ok, frequency)))


@compiled(work=_heavy)
def step_response(path: Linearization, time: Array, modes: Modes) -> Array:
    def at(t: Array) -> Array:
        response = dense.step_response(path.system, modes.eigenvalues(), jnp.maximum(t, 0))
        return jnp.where(t < 0, 0, response)

    return _valid(path, modes, _for_each(at, mask_gradient(path.ok, time)))


@compiled(work=_of_modes)
def variance(path: Linearization, time: Array | None, modes: Modes) -> Array:
    system = path.system
    if time is not None:
        system = modal.with_coloured_sources(system, mask_gradient(path.ok, time))
    result = modal.variance(system, modes.eigenvalues(), modes.reach)
    result = _without_fed_totals(path, modes, result, jnp.inf)
    # Where the path is not ok, only an infinite variance means anything.
    least = jnp.where(path.ok, -jnp.inf, jnp.where(jnp.isfinite(system.a).all(), jnp.inf, jnp.nan))
    return jnp.where(result >= computed_once(least), result, jnp.nan)


@compiled(work=_heavy)
def covariance(path: Linearization, modes: Modes) -> Array:
    values = modes.eigenvalues()
    direct = path.system.at_modes(path.system.d, values)
    shared = (direct[:, None] * direct[None].conj()).sum(axis=2) != 0
    result = jnp.where(shared, jnp.inf, dense.covariance(path.system, values))
    return jnp.moveaxis(_valid(path, modes, result, jnp.inf), (0, 1), (-2, -1))


def growth_rate(path: Linearization, modes: Modes) -> Array:
    """A plain call compiles the refinement of blurred roots only if it meets one."""
    if is_eager() and dispersion.has_closed_form(path.system, modes.terms[0][0]):
        rates = _growth_rate(path, False, modes)
        if not np.isnan(np.asarray(rates).sum()):
            return rates
    return _growth_rate(path, True, modes)


@compiled("refine", work=_of_modes)
def _growth_rate(path: Linearization, refine: bool, modes: Modes) -> Array:
    rates = dispersion.rates if refine else dispersion.unrefined_rates
    return _masked(path.ok, rates(path.system, modes.eigenvalues()))


@compiled(work=_of_spectrum)
def leading_mode(path: Linearization, spectrum: Spectrum) -> LeadingMode:
    root, wavelength, _ = spectrum.fastest(path.system)
    return _masked(path.ok, LeadingMode(root.real, jnp.abs(root.imag), wavelength))


def noise_peak(path: Linearization, spectrum: Spectrum) -> tuple[Array, Array, Array]:
    """The largest variance, its wavelength, and its ratio to the variance of the longest mode.

    All are NaN unless it rises above that one.
    """
    height, wavelength, base = spectrum.largest(
        path.system, functools.partial(variance, path, None)
    )
    rises = height > base * (1 + jnp.finfo(base.dtype).eps ** 0.5)
    return _masked(path.ok & rises, (height, wavelength, height / base))


def feeds_a_total(path: Linearization, spectrum: Spectrum) -> Bool[Array, ""]:
    return (path.feeds_cell_total | path.feeds_tissue_total & spectrum.scales.has_uniform).any()


def peak(path: Linearization, spectrum: Spectrum) -> tuple[Array, Array]:
    return _masked(path.ok & ~feeds_a_total(path, spectrum), spectrum.peak(path.system))


@compiled(work=_of_spectrum)
def passband(path: Linearization, spectrum: Spectrum) -> BandNumbers:
    band, ok = spectrum.passband(path.system), path.ok & ~feeds_a_total(path, spectrum)
    return _masked(ok, band)._replace(kind=jnp.where(ok, band.kind, KINDS.index("undefined")))
