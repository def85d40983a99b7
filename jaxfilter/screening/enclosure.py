"""Enclose all steady states of many networks in boxes, and locate candidates within them.

A state solves x = floor + span * activity(x), so it lies in a box. Each regulator acts in one
direction, so the box's corners give a smaller box. If the map is a contraction within it, there is
one state, stable in every mode. Otherwise Newton's method starts from several places in it, and the
signs of the determinants must add up to 1 (the Poincare-Hopf theorem), or a state was missed.

Those Newton steps are in log x and in float32, and only locate candidates for the package's own
search. That search, run from the same nine starts on three-node networks, took three times as long
and left four times as many sets undecided.

The last axis of every array is the batch.
"""

import enum
import functools
import itertools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.numerics.linalg import reduce_axis
from jaxfilter.runtime.xla import computed_once
from jaxfilter.screening.kinetics import Kinetics, Row

Nodes = list[Array]  # a value for each
Matrix = list[list[Array]]

_LONGEST_STEP = 1.0  # of Newton's method, in about log x: a longer one overshoots a Hill function


class SearchBudget(NamedTuple):
    """How hard to look: rounds of box contraction, starts, and Newton steps from each."""

    contractions: int
    starts: int  # with one, only a state that is proved to be alone is taken
    steps: int
    is_rough: bool = True  # in float32, which is twice as fast


def budgets(nodes: int) -> tuple[SearchBudget, ...]:
    """Return ever larger budgets. Each is for the sets that those before it left undecided."""
    return (
        SearchBudget(4, 1, 5),
        SearchBudget(12, 2**nodes + 1, 10),
        SearchBudget(12, 4 * 2**nodes, 20, False),
    )


class CandidateRoots(NamedTuple):
    """The rough steady state from each start, and whether all of a set's states were found."""

    x: Float[Array, "set start node"]
    is_candidate: Bool[Array, "set start"]  # a state that may be stable, and is no repeat
    decided: Bool[Array, " set"]
    is_unique: Bool[Array, " set"]


class NetworkBatch(NamedTuple):
    """Networks at their parameters, as the fixed-point map x = floor + span * activity."""

    kinetics: Kinetics
    signs: Matrix
    floor: Nodes
    span: Nodes
    affinities: Matrix  # 1 / K, or 0 without an edge

    @staticmethod
    def of(kinetics: Kinetics, signs: Array, p: Float[Array, "parameter set"]) -> "NetworkBatch":
        n = kinetics.nodes
        basal, rate, decay = (p[i * n : (i + 1) * n] for i in range(3))
        thresholds = p[3 * n : 3 * n + n * n]
        rows = [
            [list(flat[i * n : (i + 1) * n]) for i in range(n)]
            for flat in (signs, abs(signs) / thresholds)
        ]
        return NetworkBatch(kinetics, rows[0], list(basal / decay), list(rate / decay), rows[1])

    def loads(self, node: int, x: Row) -> list[Array]:
        return self.kinetics.loads(list(map(operator.mul, x, self.affinities[node])))

    def level(self, node: int, x: Row) -> Array:
        """Return the value at which a node would settle under these regulators."""
        activity = self.kinetics.activity(self.signs[node], self.loads(node, x))
        return self.floor[node] + self.span[node] * activity

    def weakest(self, node: int, low: Row, high: Row) -> list[Array]:
        """Return the corner of the box at which the node's production is least."""
        return [jnp.where(s > 0, a, b) for s, a, b in zip(self.signs[node], low, high, strict=True)]

    def slopes(self, x: Row, levels: Row) -> Matrix:
        """Return the elasticities d log(level) / d log(x)."""
        shares = [1 - floor / level for floor, level in zip(self.floor, levels, strict=True)]
        rows = [self.kinetics.elasticities(s, self.loads(i, x)) for i, s in enumerate(self.signs)]
        return [[share * entry for entry in row] for share, row in zip(shares, rows, strict=True)]

    def steepest(self, low: Row, high: Row) -> Matrix:
        """Return bounds on the elasticities at any steady state in the box, with their signs."""
        rows = []
        for i, (floor, signs) in enumerate(zip(self.floor, self.signs, strict=True)):
            loads = self.loads(i, self.weakest(i, low, high))
            bounds = self.kinetics.elasticities(signs, loads, at_most=True)
            rows.append([(1 - floor / high[i]) * entry for entry in bounds])
        return rows

    def is_contractive(self, slopes: Matrix) -> Bool[Array, "..."]:
        """Return whether decay outweighs every feedback, whatever its sign: the M-matrix test.

        It proves stability in every mode at once, and so spares most sets the linearization.
        """
        sizes = [[jnp.abs(entry) for entry in row] for row in slopes]
        for i, role in enumerate(self.kinetics.roles):
            if role != "contact":  # a node's inhibition of itself only adds to its decay
                sizes[i][i] = jnp.maximum(slopes[i][i], 0)
        rest = _identity_less(sizes)
        minors = (_determinant([row[:k] for row in rest[:k]]) for k in range(1, len(rest) + 1))
        return functools.reduce(operator.and_, (minor > 0 for minor in minors))


def _identity_less(matrix: Matrix) -> Matrix:
    return [[(i == j) - entry for j, entry in enumerate(row)] for i, row in enumerate(matrix)]


def _determinant(matrix: Matrix) -> Array:
    if len(matrix) == 1:
        return matrix[0][0]
    minors = ([row[:j] + row[j + 1 :] for row in matrix[1:]] for j in range(len(matrix)))
    terms = ((-1) ** j * matrix[0][j] * _determinant(minor) for j, minor in enumerate(minors))
    return functools.reduce(operator.add, terms)


def _contract_box(sets: NetworkBatch, times: int) -> tuple[Nodes, Nodes]:
    """Shrink the box that holds every steady state, by Gauss-Seidel sweeps over its corners."""

    def squeeze(_: int, box: tuple[Nodes, Nodes]) -> tuple[Nodes, Nodes]:
        low, high = map(list, box)
        for i in range(len(low)):
            corners = sets.weakest(i, low, high), sets.weakest(i, high, low)
            low[i], high[i] = (sets.level(i, corner) for corner in corners)
        return low, high

    top = list(map(operator.add, sets.floor, sets.span))
    return jax.lax.fori_loop(0, times, squeeze, (sets.floor, top))


def _starts(low: Nodes, high: Nodes, count: int) -> Nodes:
    """Return the box's middle, its corners, and then random points, even in the logarithm."""
    corners = np.array(list(itertools.product((False, True), repeat=len(low)))).T
    shares = np.random.default_rng(0).random((len(low), max(count - 1 - corners.shape[1], 0)))
    found = []
    for lower, upper, is_upper, share in zip(low, high, corners, shares, strict=True):
        places = [jnp.sqrt(lower * upper)[None], jnp.where(is_upper[:, None], upper, lower)]
        places += [lower * (upper / lower) ** share[:, None].astype(lower.dtype)] * bool(share.size)
        found.append(jnp.concatenate(places)[:count])
    return found


class _NewtonStep(NamedTuple):
    x: Nodes
    size: Array


def _newton(sets: NetworkBatch, low: Nodes, high: Nodes, x: Nodes) -> _NewtonStep:
    """Take a Newton step in log x, by Cramer's rule. Returns the new point and the step's size.

    Padé approximants stand in for log and exp, which cost ten times as much.
    """
    levels = [sets.level(i, x) for i in range(len(x))]
    matrix = _identity_less(sets.slopes(x, levels))
    misses = [2 * (level - here) / (level + here) for level, here in zip(levels, x, strict=True)]
    rows = list(zip(matrix, misses, strict=True))
    steps = [_determinant([[*r[:j], miss, *r[j + 1 :]] for r, miss in rows]) for j in range(len(x))]
    whole, longest = _determinant(matrix), functools.reduce(jnp.maximum, map(jnp.abs, steps))
    scale = jnp.where(whole < 0, -1, 1) * jnp.maximum(jnp.abs(whole), longest / _LONGEST_STEP)
    moved = [
        jnp.clip(here * (2 * scale + step) / (2 * scale - step), lower, upper)
        for here, step, lower, upper in zip(x, steps, low, high, strict=True)
    ]
    return _NewtonStep(moved, longest / jnp.abs(whole))


class _RootClass(enum.IntEnum):
    """What a start has led to. The sign of the value is that of the determinant there."""

    SADDLE = -1
    NOT_CONVERGED = 0
    CONTRACTIVE = 1
    STEEP = 2


def _solved(
    sets: NetworkBatch, low: Nodes, high: Nodes, budget: SearchBudget
) -> tuple[Nodes, Array]:
    """Run Newton's method from each start, along a new first axis, and classify where it ends."""
    first = _starts(low, high, budget.starts)
    step = functools.partial(_newton, sets, low, high)
    x, size = jax.lax.fori_loop(
        0, budget.steps, lambda _, s: step(s.x), _NewtonStep(first, first[0])
    )
    slopes = sets.slopes(x, x)
    is_contractive = sets.is_contractive(slopes)
    grade = jnp.where(is_contractive, int(_RootClass.CONTRACTIVE), int(_RootClass.STEEP))
    grade = jnp.where(_determinant(_identity_less(slopes)) > 0, grade, int(_RootClass.SADDLE))
    converged = size < jnp.finfo(size.dtype).eps ** 0.45  # that last step doubled the digits
    grade = jnp.where(converged, grade, int(_RootClass.NOT_CONVERGED))
    return x, computed_once(grade.astype(size.dtype))


def _without_repeats(x: Nodes, found: Bool[Array, "start set"]) -> Bool[Array, "start set"]:
    """Keep only the first start that found each root."""
    # Near a fold, a root is known to only a third to a half of the digits.
    tolerance, place = float(jnp.finfo(x[0].dtype).eps) ** 0.35, np.arange(len(found))[:, None]

    def drop_copies(start: Array, kept: Array) -> Array:
        near = (jnp.abs(each - each[start]) < tolerance * each for each in x)
        return kept & ~functools.reduce(operator.and_, near, found[start] & (place > start))

    return jax.lax.fori_loop(0, len(found) - 1, drop_copies, found)


def find_candidates(
    sets: NetworkBatch, budget: SearchBudget, skips_contractive: bool
) -> CandidateRoots:
    """Locate the steady states that may be stable in the uniform mode.

    With `skips_contractive`, a state that no transport can make unstable is no candidate.
    """
    if budget.is_rough:
        sets = NetworkBatch(sets.kinetics, *jax.tree.map(lambda a: a.astype(jnp.float32), sets[1:]))
    low, high = _contract_box(sets, budget.contractions)
    is_simple = sets.is_contractive(sets.steepest(low, high))
    if budget.starts == 1 and skips_contractive:
        none = jnp.zeros((len(is_simple), 0, len(low)), low[0].dtype)
        return CandidateRoots(none, none[..., 0] > 0, is_simple, is_simple)
    x, grade = _solved(sets, low, high, budget)
    grade = jnp.where(_without_repeats(x, grade != 0), grade, 0)
    decided = (reduce_axis(jnp.add, jnp.sign(grade)) == 1) & (is_simple | (budget.starts > 1))
    candidates = grade >= int(_RootClass.STEEP if skips_contractive else _RootClass.CONTRACTIVE)
    is_unique = reduce_axis(jnp.logical_and, grade >= 0)
    states = jnp.stack([each.T for each in x], axis=-1)
    return CandidateRoots(states, candidates.T, decided, is_unique)
