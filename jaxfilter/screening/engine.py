"""Compute one chunk of a screen: some networks, at one part of the parameter sets.

`enclosure.py` rules most sets out and locates candidate states in the rest. The sweep's
`RootFinder` finds the steady state at each candidate, and the criterion is applied to the tissue
linearized there.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.cell.model import Definition, Labels
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.filtering.status import Status
from jaxfilter.runtime.tracing import Numeric, real_dtype
from jaxfilter.runtime.xla import Work
from jaxfilter.screening import enclosure
from jaxfilter.screening.criteria import Criterion, Verdict
from jaxfilter.screening.family import Family, kinetics_of
from jaxfilter.screening.kinetics import Kinetics
from jaxfilter.solvers.spectra import Spectrum
from jaxfilter.steady.root import Root, RootOutcome
from jaxfilter.steady.search import RootSearch, SearchMethod
from jaxfilter.sweeping.blocks import BlockRunner, BlockShape, Devices, are_cpus, block_runner
from jaxfilter.sweeping.points import Chunks, Region
from jaxfilter.sweeping.root_finder import RootFinder
from jaxfilter.sweeping.scheduler import Results

NETWORKS, DRAWS = 32, 2048  # at a time. The sets that a seed gives depend on DRAWS.
_LANES = 2048  # in a block on a CPU, so that it stays in cache
_EXAMPLES_TRIED = 16  # for each network, in looking for one that `analyze` reaches unaided


class ScreenJob(NamedTuple):
    """Everything that defines a screen's results. Its samples are dealt into `parts`."""

    family: Family
    tissue_model: TissueModel
    criterion: Criterion
    samples: int
    seed: int
    parts: int


def draws(family: Family, seed: int, index: int) -> Float[np.ndarray, "parameter draw"]:
    """Return the `index`th batch of parameter sets, which is the same for every network."""
    low, high = np.array(list(family.ranges.values())).T[..., None]
    shares = np.random.default_rng([seed, index]).random((len(low), DRAWS))
    return (low * np.exp(shares * np.log(high / low))).astype(real_dtype())


class _ParameterTables(NamedTuple):
    """The signs of a chunk's networks, and one batch of parameter draws."""

    signs: Float[Numeric, "pair network"]
    draws: Float[Numeric, "parameter draw"]

    def at(self, sets: Array) -> tuple[Array, Array]:
        """Return the signs and parameters of sets, each numbered network * DRAWS + draw."""
        signs, draws = (jnp.asarray(table).at for table in self)
        safe: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        network, draw = jax.lax.div(sets, np.int32(DRAWS)), sets & (DRAWS - 1)
        return signs[:, network].get(**safe), draws[:, draw].get(**safe)


class _Candidates(NamedTuple):
    """Steady states with their sets' numbers, and whether each is its set's only one."""

    sets: np.ndarray
    x: Float[np.ndarray, "state node"]
    is_unique: np.ndarray

    def taken(self, which: np.ndarray) -> "_Candidates":
        return _Candidates._make(column[which] for column in self)


class _HitCounts:
    """The counts and the best example so far, for each network of a chunk."""

    def __init__(self, networks: int, kinetics: Kinetics) -> None:
        self.hits, self.undecided, self.tried = np.zeros((3, networks), np.int64)
        self.example = np.full((networks, len(kinetics.parameters)), np.nan, real_dtype())
        self.state = np.full((networks, kinetics.nodes), np.nan, real_dtype())
        self.reached = np.zeros(networks, bool)  # whether `analyze` finds the example's state

    def keep(self, hits: _Candidates, draws: np.ndarray, is_reached: bool) -> None:
        """Make the first hit of each network its example, unless it has as good a one already."""
        networks, first = np.unique(hits.sets // DRAWS, return_index=True)
        better = ~self.reached[networks] & (is_reached | np.isnan(self.state[networks, 0]))
        networks, first = networks[better], first[better]
        self.example[networks] = draws[:, hits.sets[first] % DRAWS].T
        self.state[networks], self.reached[networks] = hits.x[first], is_reached


class ScreenEngine:
    """The `ChunkEngine` of a screen."""

    def __init__(self, job: ScreenJob, devices: Devices) -> None:
        self.job, self.devices, self._kinetics = job, devices, kinetics_of(job.family)
        solver, criterion = job.tissue_model.solver, job.criterion
        self._spectrum = job.tissue_model.spectrum_for_batches(callable(criterion.wanted))
        is_passive = all(carrier.conserves_mass for carrier in solver.carriers)
        self._skips_contractive = criterion.wanted == "turing" and is_passive
        self._tissue_model = job.tissue_model.with_geometry_if(callable(criterion.wanted))
        self._lanes = _LANES if are_cpus(devices) else NETWORKS * DRAWS

    @property
    def point_bytes(self) -> int:
        return 8 * (4 + len(self._kinetics.parameters) + self._kinetics.nodes)

    def working_bytes(self, points: int) -> float:
        return points * DRAWS * 8 * 16 * self._kinetics.nodes  # a few states of each set

    def run(self, chunks: Chunks, region: Region) -> Results:
        """Count the hits of one chunk of networks, in one part of the samples."""
        job, signs = self.job, self.job.family.signs[region[0]]
        table = np.zeros((self._kinetics.nodes**2, NETWORKS), real_dtype())
        table[:, : len(signs)] = signs.reshape(len(signs), -1).T
        tally = _HitCounts(len(signs), self._kinetics)
        for index in range(region[1].start, -(-job.samples // DRAWS), job.parts):
            count = min(DRAWS, job.samples - index * DRAWS)
            self._count(_ParameterTables(table, draws(job.family, job.seed, index)), count, tally)
        names = "hits", "undecided", "reached", "example", "state"
        found = {name: getattr(tally, name) for name in names}
        found["status"] = np.full(len(signs), Status.OK, np.int8)
        return {name: column[:, None] for name, column in found.items()}

    def _count(self, tables: _ParameterTables, count: int, tally: _HitCounts) -> None:
        """Add to the tally the first `count` draws of each network."""
        networks = len(tally.hits)
        sets = np.add.outer(np.arange(networks) * DRAWS, np.arange(count), dtype=np.int32).ravel()
        states, unsolved = self._candidates(tables, sets)
        is_hit = decided = np.zeros(0, bool)
        if len(states.sets):
            search = self._tissue_model.root_search("nearest")
            search = search._replace(effort=SearchMethod.DAMPED_NEWTON)
            roots = self._steady_states(search, tables, states.sets, states.x)
            static = self._tissue_model, self.job.criterion
            runner = block_runner(_judge_block, static, self.devices, Work.ITERATIVE)
            size = self._lanes // (16 if self._tissue_model.geometry else 4)
            shared, points = (tables, self._spectrum), (states.sets, roots)
            is_hit, decided = self._in_blocks(runner, shared, points, size)
            states = states._replace(x=np.asarray(roots.x))
        hits, (has_hit, has_doubt) = states.taken(is_hit), np.zeros((2, networks, DRAWS), bool)
        has_hit.flat[hits.sets] = True
        has_doubt.flat[unsolved] = has_doubt.flat[states.sets[~decided]] = True
        tally.hits += has_hit.sum(axis=1)
        tally.undecided += (has_doubt & ~has_hit).sum(axis=1)
        self._choose_examples(tables, hits.taken(~tally.reached[hits.sets // DRAWS]), tally)

    def _steady_states(
        self, search: RootSearch, tables: _ParameterTables, sets: np.ndarray, start: np.ndarray
    ) -> Root:
        """Run the sweep's steady-state search on these sets, each from its row of `start`."""
        cell = search.totals.cell
        network, draw = np.divmod(sets, DRAWS)
        rows = *tables.draws.take(draw, 1), *tables.signs.take(network, 1), *start.T
        columns = dict(zip((*cell.parameters, *cell.states), rows, strict=True))
        ones = (1.0,) * len(cell.parameters), (1.0,) * len(cell.states)
        definition = Definition(*ones, cell, Labels("network"))
        where = self.devices, are_cpus(self.devices), self._lanes, Work.MODERATE
        return RootFinder(search, definition, {}, *where).find(columns, len(sets))

    def _in_blocks(self, runner: BlockRunner, shared: tuple, points: tuple, size: int) -> tuple:
        """Run a function on any number of points.

        A CPU's small blocks have one shape, compiled once.
        """
        blocks = BlockShape(NETWORKS, max(size, 1))
        if self._lanes > DRAWS:
            blocks = BlockShape.rounded(len(points[0]), blocks.size, len(self.devices))
        return runner.in_parts(shared, points, blocks)

    def _candidates(
        self, tables: _ParameterTables, sets: np.ndarray
    ) -> tuple[_Candidates, np.ndarray]:
        """Return the candidate states, and the sets in which a state may have been missed."""
        found, ladder = [], enclosure.budgets(self._kinetics.nodes)
        for budget in ladder:
            static = self._kinetics, budget, self._skips_contractive
            runner = block_runner(_solve_block, static, self.devices, Work.ITERATIVE)
            size = 2 ** int(math.log2(max(self._lanes // budget.starts, 1)))
            x, is_candidate, decided, is_unique = self._in_blocks(runner, tables, (sets,), size)
            row, start = np.nonzero(is_candidate & (decided | (budget == ladder[-1]))[:, None])
            found.append(_Candidates(sets[row], x[row, start], (is_unique & decided)[row]))
            if not len(sets := sets[~decided]):
                break
        return _Candidates._make(map(np.concatenate, zip(*found, strict=True))), sets

    def _choose_examples(
        self, tables: _ParameterTables, hits: _Candidates, tally: _HitCounts
    ) -> None:
        """Keep an example for each network, if possible one that `analyze` reaches unaided."""
        draws = np.asarray(tables.draws)
        tally.keep(hits.taken(hits.is_unique), draws, True)
        tally.keep(hits, draws, False)
        hits = hits.taken(np.argsort(hits.sets, stable=True))
        networks = hits.sets // DRAWS
        turn = np.arange(len(networks)) - np.searchsorted(networks, networks)
        may_try = tally.tried[networks] + turn < _EXAMPLES_TRIED
        hits = hits.taken(~tally.reached[networks] & may_try)
        if len(hits.sets):
            tally.tried += np.bincount(hits.sets // DRAWS, minlength=len(tally.tried))
            search = self._tissue_model.root_search("flow")
            x, outcome = self._steady_states(search, tables, hits.sets, np.ones_like(hits.x))
            # Both are roots to full precision, so a loose test tells one from another.
            same = np.isclose(x, hits.x, 1e-3, 0).all(axis=1)
            same &= np.asarray(outcome) == RootOutcome.FOUND
            tally.keep(hits.taken(same), draws, True)


def _solve_block(
    kinetics: Kinetics,
    budget: enclosure.SearchBudget,
    skips_contractive: bool,
    tables: _ParameterTables,
    points: tuple[Array],
) -> enclosure.CandidateRoots:
    return enclosure.find_candidates(
        enclosure.NetworkBatch.of(kinetics, *tables.at(*points)), budget, skips_contractive
    )


def _judge_block(
    model: TissueModel,
    criterion: Criterion,
    shared: tuple[_ParameterTables, Spectrum],
    points: tuple,
) -> Verdict:
    """Linearize the tissue about each steady state, and apply the criterion."""
    (tables, spectrum), (sets, roots) = shared, points

    def judge(p: tuple[Array, ...], root: Root) -> Verdict:
        definition = Definition(p, tuple(root.x), model.totals.cell, Labels("network"))
        return criterion.verdict(model.linearize(definition, root, spectrum))

    signs, p = tables.at(sets)
    return jax.vmap(judge)((*p, *signs), roots)
