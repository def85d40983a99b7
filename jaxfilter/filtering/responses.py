"""The compiled cores behind a filter's methods. `ok` is False where results must be NaN."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfilter.cell.cell import Params
from jaxfilter.cell.inputs import Sources
from jaxfilter.cell.linearize import Linearization, linearize
from jaxfilter.cell.totals import Totals
from jaxfilter.filtering import passband as bands
from jaxfilter.filtering.status import Status, is_linearized
from jaxfilter.kernels import general, growth, modal
from jaxfilter.kernels.system import System, Wiring, at_modes, is_uniform
from jaxfilter.steady.root import working_state
from jaxfilter.tissue.binding import Spectrum
from jaxfilter.tracing import compiled, gate

Flag = Bool[Array, ""]


@compiled("totals", "wiring", "readouts", "names", "needs_stability")
def linearized(
    totals: Totals,
    wiring: Wiring,
    readouts: tuple[str, ...],
    names: tuple[str, ...],
    needs_stability: bool,
    values: Array,
    p: Params,
    weights: Any,
    status: Array,
) -> tuple[Linearization, Flag]:
    ok = status == int(Status.OK) if needs_stability else is_linearized(status)
    x, p, weights = gate(ok, (working_state(totals, values), tuple(p), weights))
    linear = linearize(totals, wiring, x, p, readouts, Sources(names, weights) if names else None)
    system = linear.system
    return linear, ok & jnp.isfinite(system.b.sum() + system.c.sum() + system.d.sum())


def without_fed_totals(
    linear: Linearization, spectrum: Spectrum, result: Array, fill: float
) -> Array:
    """An input that changes a total drives it for ever, in every mode where it is held."""
    result = jnp.where(linear.feeds_cell_total.any(), fill, result)
    if linear.system.held:
        fed = linear.feeds_tissue_total.any() & is_uniform(spectrum.eigenvalues())
        result = jnp.where(fed, fill, result)
    return result


def masked(ok: Flag, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), tree)


def _for_each(function: Any, values: Array) -> Array:
    """`function` of each of `values`, whose axes come first in the result."""
    if not values.ndim:
        return function(values)
    results = jax.lax.map(function, values.ravel())
    return results.reshape(values.shape + results.shape[1:])


@compiled()
def spread(results: Array, index: Array) -> Array:
    return results[..., index]


def _gains_at(system: System, spectrum: Spectrum, frequency: Array) -> Array:
    return modal.gain(modal.at_frequency(system, frequency), spectrum.eigenvalues(), spectrum.reach)


@compiled()
def gain(linear: Linearization, ok: Flag, spectrum: Spectrum, frequency: Array | None) -> Array:
    if frequency is None:
        result = modal.gain(linear.system, spectrum.eigenvalues(), spectrum.reach)[0]
    else:
        result = _for_each(lambda w: _gains_at(linear.system, spectrum, w)[0], gate(ok, frequency))
    return masked(ok, without_fed_totals(linear, spectrum, result, jnp.nan))


@compiled()
def power_spectrum(linear: Linearization, ok: Flag, spectrum: Spectrum, frequency: Array) -> Array:
    def power(w: Array) -> Array:
        gains = _gains_at(linear.system, spectrum, w)
        return (gains.real**2 + gains.imag**2).sum(axis=0)

    result = _for_each(power, gate(ok, frequency))
    return masked(ok, without_fed_totals(linear, spectrum, result, jnp.nan))


@compiled()
def step_response(linear: Linearization, ok: Flag, spectrum: Spectrum, time: Array) -> Array:
    def at(t: Array) -> Array:
        response = general.step_response(linear.system, spectrum.eigenvalues(), jnp.maximum(t, 0))
        return jnp.where(t < 0, 0, response)

    return masked(ok, without_fed_totals(linear, spectrum, _for_each(at, gate(ok, time)), jnp.nan))


@compiled()
def variance(linear: Linearization, ok: Flag, spectrum: Spectrum, time: Array | None) -> Array:
    system = linear.system
    if time is not None:
        system = modal.with_coloured_sources(system, gate(ok, time))
    result = modal.variance(system, spectrum.eigenvalues(), spectrum.reach)
    result = without_fed_totals(linear, spectrum, result, jnp.inf)
    return jnp.where(ok | jnp.isinf(result) & jnp.isfinite(system.a).all(), result, jnp.nan)


@compiled()
def covariance(linear: Linearization, ok: Flag, spectrum: Spectrum) -> Array:
    values = spectrum.eigenvalues()
    direct = at_modes(linear.system.d, values)
    shared = (direct[:, None] * direct[None].conj()).sum(axis=2) != 0
    result = jnp.where(shared, jnp.inf, general.covariance(linear.system, values))
    result = without_fed_totals(linear, spectrum, result, jnp.inf)
    return jnp.moveaxis(masked(ok, result), (0, 1), (-2, -1))


@compiled()
def growth_rate(linear: Linearization, ok: Flag, spectrum: Spectrum) -> Array:
    return masked(ok, growth.rightmost(linear.system, spectrum.eigenvalues()).real)


@compiled()
def leading_mode(
    linear: Linearization, ok: Flag, spectrum: Spectrum, k2: Array | None, spacing: Array
) -> bands.LeadingMode:
    return masked(ok, bands.leading_mode(linear.system, spectrum, k2, spacing))


def has_gain(linear: Linearization, spectrum: Spectrum) -> Flag:
    fed = linear.feeds_cell_total | linear.feeds_tissue_total & spectrum.has_uniform
    return ~fed.any()


@compiled()
def passband(
    linear: Linearization, ok: Flag, spectrum: Spectrum, k2: Array | None, spacing: Array
) -> bands.Band:
    band = bands.passband(linear.system, spectrum, k2, spacing)
    ok &= has_gain(linear, spectrum)
    code = jnp.where(ok, band._code, bands.KINDS.index("undefined"))
    return dataclasses.replace(masked(ok, band), _code=code)
