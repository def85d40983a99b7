"""`steady_states`: every homogeneous steady state that many starts can find."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.cell.model import Definition, Model, Packed, definition_of
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.linear_tissue import LinearTissue, TissueModel
from jaxfilter.runtime.precision import float64_scope
from jaxfilter.runtime.tracing import Scalar, compiled, with_standard_numerics
from jaxfilter.steady.multistart import multistart_roots
from jaxfilter.steady.root import Root, RootOutcome, working_state
from jaxfilter.steady.search import RootSearch, SearchMethod, SelectionRule, find_root
from jaxfilter.steady.uniqueness import uniqueness_proof
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation import limits
from jaxfilter.validation.arguments import as_flag, as_seed, whole_number

_STARTS_IN_A_SWEEP = 48  # fewer than `steady_states` tries, since every parameter set pays for them
_NOTHING = 1e-24  # of a state's start: a smaller value counts as zero
_MAX_DEGENERATE = 8  # a continuum would give another state for each start


def steady_states(
    model: Model, tissue: Tissue, *, starts: int = 512, seed: int = 0, nonnegative: bool = False
) -> list[Filter]:
    """Find the homogeneous steady states of a model, by Newton's method from many starts.

    No search can promise every state. The starts lie within three decades of the model's own, with
    either sign.

    Args:
        model: the cell.
        tissue: how the cells are joined, which decides whether each state is stable.
        starts: how many starts to try.
        seed: for the random starts.
        nonnegative: whether to leave out states with a negative value.

    Returns:
        A `Filter` about each distinct state, in rising order of the first state variable. Each has
        its `steady_state`, and says whether it is `stable`. The list is empty if none is found.

    Raises:
        JaxfilterError: if an argument is of the wrong kind, or so many starts do not fit in memory.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("gray-scott").with_params(F=0.04, k=0.05)
        >>> states = jf.steady_states(model, jf.ring(32))
        >>> print([f"{filt.steady_state['u']:.3f}" for filt in states])
        ['0.282', '0.718', '1.000']
    """
    definition = definition_of(model)
    tissue_model = TissueModel.of(definition, geometry_of(tissue))
    starts, seed = whole_number(starts, "The number of starts"), as_seed(seed)
    totals, nonnegative = tissue_model.totals, as_flag(nonnegative, "nonnegative")
    kept = list(totals.kept)
    with float64_scope():
        candidates = _candidates(totals, definition, starts, seed, nonnegative)
    # Each state's own size, since they may have different units.
    sizes = np.max([np.abs(root.x[kept]) for root in candidates], axis=0, initial=0)
    start = np.abs(np.array(definition.start))[kept]
    sizes = np.minimum(sizes, np.where(start, start, np.inf))
    distinct: list[Root] = []
    for root in candidates:
        x, alike = root.x[kept], [other for other in distinct if other.outcome == root.outcome]
        # A state that is zero may come out slightly negative.
        if not (
            (nonnegative and (x < -1e-9 * sizes - _NOTHING * start).any())
            or (root.outcome == RootOutcome.DEGENERATE and len(alike) >= _MAX_DEGENERATE)
            or any(_same(x, other.x[kept], sizes + _NOTHING**0.5 * start) for other in distinct)
        ):
            distinct.append(root)
    filters = []
    for root in sorted(distinct, key=lambda root: tuple(root.x[kept])):
        # Starting there, `analyze` and `sweep` stay with this state too.
        there = definition.starting_at(root.x.tolist(), totals)
        filters.append(Filter(tissue_model.linearize_checked(there, root), True))
    return filters


def _candidates(
    totals: ConservationLaws, definition: Definition, count: int, seed: int, nonnegative: bool
) -> list[Root]:
    """Return the roots from all starts, on the host.

    If there can be only one, one start will do.
    """
    proof = uniqueness_proof(totals)
    if proof is not None and not proof.complements and (nonnegative or not proof.nonnegative):
        root = jax.device_get(
            find_root(
                RootSearch(totals, SelectionRule.FLOW, SearchMethod.UNDAMPED_NEWTON), definition
            )
        )
        if root.found:
            return [root]
    states = len(definition.start)
    limits.require_arrays(
        count * (50 + 20 * states + 6 * states**2), f"A search from {count:,} starts", "Use fewer."
    )
    x, outcome = jax.device_get(_multistart(totals, *definition.numbers(), count, seed))
    return [root for root in map(Root, x.T, outcome) if root.found]


def _same(first: Array, second: Array, largest: Scalar) -> Array:
    """Return whether two roots are one. A triple root is known to only a third of the digits."""
    tolerance = np.finfo(first.dtype).eps ** 0.35
    return (abs(first - second) <= tolerance * (abs(first) + tolerance * largest + 1e-30)).all(-1)


@compiled("totals", "count", "seed")
def _multistart(totals: ConservationLaws, p: Packed, start: Packed, count: int, seed: int) -> Root:
    return multistart_roots(totals, tuple(p), jnp.asarray(start), count, seed)


@with_standard_numerics
def is_multistable(linear: LinearTissue) -> Bool[Array, ""]:
    """Whether the model has two different states that are stable on its tissue."""
    totals, (p, start) = linear.totals, linear.definition.numbers()

    def assessed(root: Root) -> tuple[Array, Array]:
        there = linear.tissue_model.linearize(linear.definition, root, linear.given_spectrum)
        return there.stable, working_state(totals, root.x)

    stable, states = jax.vmap(assessed, -1)(_multistart(totals, p, start, _STARTS_IN_A_SWEEP, 0))
    sizes = jnp.where(stable[:, None], jnp.abs(states), 0).max(axis=0)
    sizes += _NOTHING**0.5 * jnp.abs(jnp.asarray(start))
    return (stable & ~_same(states, states[stable.argmax()], sizes)).any()
