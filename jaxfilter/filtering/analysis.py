"""`analyze`: from a model and a tissue to a `Filter`."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.cell import steady
from jaxfilter.cell.cell import Params
from jaxfilter.cell.linearize import linearize
from jaxfilter.cell.model import Model
from jaxfilter.cell.totals import Totals, find_totals
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering import whole
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.status import Status
from jaxfilter.kernels import modal, search
from jaxfilter.kernels.linalg import fold, inverse
from jaxfilter.kernels.system import Wiring
from jaxfilter.tissue.base import Tissue
from jaxfilter.tissue.binding import Binding, Spectrum, bind
from jaxfilter.tracing import compiled, gate, is_plain


def analyze(model: Model, tissue: Tissue, *, throw: bool = True) -> Filter:
    """Linearize a tissue of identical cells about its homogeneous steady state.

    Instability is a finding, reported in `stable` and `status`. Finding no steady state is an
    error, as is asking an unstable filter for a gain, variance, passband or pattern.

    Args:
        model: the cell.
        tissue: how the cells are joined.
        throw: if False, those errors are not raised: such results are NaN, with no derivative,
            and `status` says why. Compiled code then needs no call back to the host.
    """
    _, totals = prepare(model, tissue)
    p, start = model._numbers()
    # A plain call can look at the quick search's result, and so seldom compiles the thorough one.
    values, found = _steady_state(totals, not is_plain(), p, start)
    if is_plain() and not found:
        values, found = _steady_state(totals, True, p, start)
    filt = at_state(model, tissue, values, found, throw=throw)
    return filt._guarded(filt, needs_stability=False)


def prepare(model: Model, tissue: Tissue) -> tuple[Binding, Totals]:
    """The checked pair's routes and conserved totals."""
    if not isinstance(model, Model):
        raise JaxfilterError(
            f"Expected a model, not {type(model).__name__}. Get one from jf.load_model or jf.Model."
        )
    binding = bind(tissue, model._cell.signals)
    return binding, find_totals(model._cell, binding.wiring.row_sums)


def at_state(
    model: Model,
    tissue: Tissue,
    values: Float[Array, " readout"],
    found: Bool[Array, ""],
    *,
    throw: bool,
    spectrum: Spectrum | None = None,
) -> Filter:
    """The filter about a steady state from `settled`. `spectrum` replaces the tissue's own."""
    binding, totals = prepare(model, tissue)
    modes = spectrum or binding.spectrum
    fallback = binding if modes.parts is None and modes.levels is None else None
    status = _judge(totals, binding.wiring, fallback, values, model._numbers()[0], found, modes)
    return Filter(model, values, status, spectrum, tissue, throw)


@compiled("totals", "thorough")
def _steady_state(
    totals: Totals, thorough: bool, p: Params, start: Params
) -> tuple[Array, Bool[Array, ""]]:
    p, begin = tuple(p), jnp.asarray(start)
    root, found, _ = steady.search(totals, p, begin, begin, thorough)
    return settled(totals, root, found, p, begin), found


def settled(
    totals: Totals, root: Array, found: Bool[Array, ""], p: Params, start: Array
) -> Float[Array, " readout"]:
    """The states, then the further readouts, as functions of the parameters. NaN if not found."""
    cell = totals.cell
    p, start = gate(found, (tuple(p), start))
    x = steady.as_function_of(totals, root, p, start)
    arriving = cell.uniform_signals(x, p, totals.row_sums)
    further = [cell.read(name, x, arriving, p)[None] for name in cell.readouts[len(x) :]]
    return jnp.where(found, jnp.concatenate([x, *further]), jnp.nan)


@compiled("totals", "wiring", "fallback")
def _judge(
    totals: Totals,
    wiring: Wiring,
    fallback: Binding | None,
    values: Array,
    p: Params,
    found: Bool[Array, ""],
    spectrum: Spectrum,
) -> Int[Array, ""]:
    x, p = jax.lax.stop_gradient((values[: len(totals.cell.states)], tuple(p)))
    system = linearize(totals, wiring, x, p).system
    smooth, decided = jnp.isfinite(system.a).all(), jnp.array(True)
    if fallback is not None:
        rate = whole.rightmost(fallback, system.a, system.held).real
        stable, decided = rate < 0, ~jnp.isnan(rate)
    elif spectrum.levels is not None:
        stable = search.all_stable(system, spectrum.levels)
    else:
        stable = modal.stable(system, spectrum.eigenvalues(), spectrum.reach).all()
    if free := len(totals.free):
        stable &= ~(spectrum.has_uniform & _is_singular(system.a[0, :free, :free]))
    if totals.replaced:
        found &= _totals_hold(totals, x, p)
    verdicts = [
        (stable, Status.UNSTABLE),
        (decided, Status.UNDECIDED),
        (smooth, Status.NOT_DIFFERENTIABLE),
        (found, Status.NO_STEADY_STATE),
    ]
    return functools.reduce(
        lambda status, verdict: jnp.where(verdict[0], status, int(verdict[1])),
        verdicts,
        jnp.int32(Status.OK),
    )


def _totals_hold(totals: Totals, x: Array, p: Params) -> Bool[Array, ""]:
    """Sampling can miss a term that switches on only far away, and take its state for a total."""

    def rates(x: Array) -> Array:
        return totals.cell.uniform_rates(x, p, totals.row_sums)

    weights, terms = totals.weights(p), jnp.abs(jax.jacfwd(rates)(x)) @ jnp.abs(x)
    return ~(
        jnp.abs(weights @ rates(x)) > jnp.finfo(x.dtype).eps ** 0.5 * jnp.abs(weights) @ terms
    ).any()


def _is_singular(a: Float[Array, "state state"]) -> Bool[Array, ""]:
    """Whether rounding its entries could make `a` singular, leaving its stability to chance."""
    return ~(fold(jnp.add, fold(jnp.add, jnp.abs(inverse(a) * a.T))) * jnp.finfo(a.dtype).eps < 0.1)
