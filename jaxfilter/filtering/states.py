"""`steady_states`: every homogeneous steady state that many starts can find."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfilter.cell.cell import Params
from jaxfilter.cell.model import Model
from jaxfilter.cell.totals import Totals
from jaxfilter.checks import as_seed, whole_number
from jaxfilter.filtering.analysis import at_root, find_root, prepare
from jaxfilter.filtering.filter import Filter
from jaxfilter.steady.root import Outcome, Root, working_state
from jaxfilter.steady.search import Effort, Rule, Search, survey
from jaxfilter.steady.uniqueness import uniqueness
from jaxfilter.tissue.base import Tissue
from jaxfilter.tracing import compiled, with_own_rules

_STARTS_IN_A_SWEEP = 48
_MOST_DEGENERATE = 8  # a continuum would give another state for each start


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
    starts, seed = whole_number(starts, "The number of starts"), as_seed(seed)
    start, kept = np.asarray(model._numbers()[1]), list(totals.kept)
    distinct: list[Root] = []
    for root in _candidates(totals, model, starts, seed, nonnegative):
        x, alike = root.x[kept], [other for other in distinct if other.outcome == root.outcome]
        if not (
            (nonnegative and (x < -1e-9 * np.abs(start).max()).any())
            or (root.outcome == Outcome.DEGENERATE and len(alike) >= _MOST_DEGENERATE)
            or any(_same(x, other.x[kept], start) for other in distinct)
        ):
            distinct.append(root)
    filters = []
    for root in sorted(distinct, key=lambda root: tuple(root.x[kept])):
        # Starting there, `analyze` and `sweep` stay with this state too.
        there = model.with_start({model.states[i]: root.x[i] for i in kept})
        filters.append(at_root(there, tissue, root, throw=True))
    return filters


def _candidates(
    totals: Totals, model: Model, count: int, seed: int, nonnegative: bool
) -> list[Root]:
    """On the host. Where there can be only one root, the starts are not needed."""
    p, start = model._numbers()
    proof = uniqueness(totals)
    if proof is not None and (nonnegative or not proof.nonnegative):
        root = jax.device_get(find_root(Search(totals, Rule.FLOW, Effort.PLAIN_NEWTON), model))
        if root.found:
            return [root]
    x, outcome = jax.device_get(_survey(totals, p, start, count, seed))
    return [root for root in map(Root, x.T, outcome) if root.found]


def _same(first: Any, second: Any, start: Any) -> Array:
    tolerance = np.finfo(first.dtype).eps ** 0.35
    return (
        abs(first - second) <= tolerance * (abs(first) + tolerance * abs(start).max() + 1e-30)
    ).all(-1)


@compiled("totals", "count", "seed")
def _survey(totals: Totals, p: Params, start: Params, count: int, seed: int) -> Root:
    return survey(totals, tuple(p), jnp.asarray(start), count, seed)


@with_own_rules
def is_multistable(filt: Filter) -> Bool[Array, ""]:
    """Whether the filter's model has two different states that are stable on its tissue."""
    model, totals = filt.model, filt._totals
    p, start = model._numbers()

    def judged(root: Root) -> tuple[Array, Array]:
        there = at_root(model, filt.tissue, root, throw=False, spectrum=filt._own_spectrum)
        return there.stable, working_state(totals, root.x)

    stable, states = jax.vmap(judged, -1)(_survey(totals, p, start, _STARTS_IN_A_SWEEP, 0))
    return (stable & ~_same(states, states[stable.argmax()], jnp.asarray(start))).any()
