"""`steady_states`: every homogeneous steady state that many starts can find."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.cell import steady
from jaxfilter.cell.cell import Params
from jaxfilter.cell.model import Model
from jaxfilter.cell.totals import Totals
from jaxfilter.checks import as_seed, whole_number
from jaxfilter.filtering.analysis import at_state, prepare, settled
from jaxfilter.filtering.filter import Filter
from jaxfilter.tissue.base import Tissue
from jaxfilter.tracing import compiled, with_own_rules

_STEPS = 300  # enough for Newton and then pseudo-time stepping; the other starts do the rest
_STARTS_IN_A_SWEEP = 48


def steady_states(
    model: Model, tissue: Tissue, *, starts: int = 512, seed: int = 0, nonnegative: bool = False
) -> list[Filter]:
    """A filter about each steady state found, in order of the first state.

    Each has its `steady_state` and says whether it is `stable` on this tissue. No search can
    promise every state: the starts lie within three decades of the model's, with either sign.

    Args:
        model, tissue: as for `analyze`.
        starts: how many to try.
        seed: for the starts.
        nonnegative: leaves out states with a negative value.
    """
    _, totals = prepare(model, tissue)
    p, start = model._numbers()
    starts, seed = whole_number(starts, "The number of starts"), as_seed(seed)
    values, found = map(np.asarray, _search(totals, p, start, starts, seed))
    count, start = len(model.states), np.asarray(start)
    distinct: list[np.ndarray] = []
    for candidate in values[found]:
        if not any(_same(candidate[:count], other[:count], start) for other in distinct):
            distinct.append(candidate)
    filters = []
    for state in sorted(distinct, key=tuple):
        if not (nonnegative and (state[:count] < -1e-9 * np.abs(start).max()).any()):
            # Starting there, `analyze` and `sweep` stay with this state too.
            there = model.with_start(dict(zip(model.states, state[:count], strict=True)))
            filt = at_state(there, tissue, jnp.asarray(state), jnp.array(True), throw=False)
            filters.append(dataclasses.replace(filt, _throw=True))
    return filters


def _same(first: Any, second: Any, start: Any) -> Array:
    tolerance = np.finfo(first.dtype).eps ** 0.35
    return (
        abs(first - second) <= tolerance * (abs(first) + tolerance * abs(start).max() + 1e-30)
    ).all(-1)


@compiled("totals", "count", "seed")
def _search(
    totals: Totals, p: Params, start: Params, count: int, seed: int
) -> tuple[Float[Array, "start readout"], Bool[Array, " start"]]:
    p, begin = tuple(p), jnp.asarray(start)
    rng = np.random.default_rng(seed)
    shape = (len(begin), count)
    factors = 10 ** (rng.uniform(-1, 1, shape) * rng.uniform(0.3, 3, count))
    factors *= np.where(np.arange(count) % 2, rng.choice([-1, 1], shape), 1)
    typical = jnp.abs(begin).max()
    scale = jnp.where(begin != 0, jnp.abs(begin), jnp.where(typical > 0, typical, 1))
    guesses = (scale[:, None] * factors.astype(begin.dtype)).at[:, 0].set(begin)
    roots, found, _ = steady.search(
        totals, p, jnp.broadcast_to(begin[:, None], shape), guesses, True, _STEPS
    )
    return jax.vmap(lambda root, ok: settled(totals, root, ok, p, begin))(roots.T, found), found


@with_own_rules
def is_multistable(filt: Filter) -> Bool[Array, ""]:
    """Whether the filter's model has two different states that are stable on its tissue."""
    model = filt.model
    p, start = model._numbers()
    values, found = _search(filt._totals, p, start, _STARTS_IN_A_SWEEP, 0)

    def is_stable(state: Array, ok: Array) -> Array:
        return at_state(
            model, filt.tissue, state, ok, throw=False, spectrum=filt._own_spectrum
        ).stable

    stable, states = jax.vmap(is_stable)(values, found), values[:, : len(model.states)]
    return (stable & ~_same(states, states[stable.argmax()], jnp.asarray(start))).any()
