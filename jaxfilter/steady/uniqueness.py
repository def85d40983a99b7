"""A proof that a cell has at most one steady state, in which case Newton's method is enough.

Write the rates as S(p) r(x), where each r is one term. By the mean value theorem, two states with
equal rates make S R singular, where each row of R is a term's gradient at some point between them.
So there is one root at most if det(-S R) is positive for all gradients of the possible signs
(Craciun and Feinberg's injectivity). That is a few inequalities in the parameters.
"""

import contextlib
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.cell.cell import Params, Values
from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.cell.evaluate import evaluate, signal_name
from jaxfilter.cell.parser import SIGNALS, Node
from jaxfilter.cell.text_cell import TextCell
from jaxfilter.steady import signs, symbolic
from jaxfilter.steady.batched import Flags, Vector, all_states
from jaxfilter.steady.signs import Domain, Signs, UnprovenError
from jaxfilter.steady.symbolic import Factors, SumOfProducts, Terms
from jaxfilter.steady.well_mixed import WellMixedCell

_MAX_STATES = 12  # the symbolic determinant's cost grows exponentially with them
_MAX_NODES = 2000  # of one rate, with its readouts written out


class UniquenessProof(NamedTuple):
    """Conditions on the parameters under which there is one root at most.

    The root is unique among all states, or among the `nonnegative` ones. Those may be bounded
    further, by `complements` such as 1 - x that stay nonnegative too.
    """

    parameters: tuple[str, ...]
    states: Mapping[str, int]  # with their places in the cell
    positive: list[SumOfProducts]
    not_negative: list[SumOfProducts]
    nonnegative: bool
    complements: Mapping[str, Node]
    divisors: list[str]  # states that must start above zero

    def _complements(self, p: Params, x: Vector) -> list[Array]:
        values = dict(zip(self.parameters, p, strict=True))
        values |= {name: x[place] for name, place in self.states.items()}
        return [_value(node, values) for node in self.complements.values()]

    def within_bounds(self, p: Params, x: Vector) -> Flags:
        """Return whether `x` lies in the region that the proof covers."""
        tests = [value >= 0 for value in self._complements(p, x)]
        tests += [x[self.states[name]] > 0 for name in self.divisors]
        return functools.reduce(jnp.logical_and, tests, jnp.ones(x.shape[1:], bool))

    def kept_within_bounds(self, cell: WellMixedCell, x: Vector, trial: Vector) -> Vector:
        """Shorten a step from `x` to `trial` that would make a complement negative."""
        for i, node in enumerate(self.complements.values()):
            before, after = (self._complements(cell.p, point)[i] for point in (x, trial))
            members = symbolic.complement_members(node, self.states)
            is_member = cell.mask(tuple(self.states[name] for name in members))
            drawn = x + (trial - x) * (0.9 * before / (before - after))
            trial = jnp.where(is_member & (before >= 0) & (after < 0), drawn, trial)
        return trial

    def holds(self, p: Params, start: Vector) -> Flags:
        """Return whether these parameters and this start meet the conditions."""
        values = dict(zip(self.parameters, p, strict=True))

        def total(polynomial: SumOfProducts) -> Array | float:
            return sum(
                math.prod((_value(factor, values) for factor in factors), start=weight)
                for factors, weight in polynomial.items()
            )

        tests = [total(polynomial) > 0 for polynomial in self.positive]
        tests += [total(polynomial) >= 0 for polynomial in self.not_negative]
        tests.append(all_states((start >= 0) | (not self.nonnegative)))
        return functools.reduce(jnp.logical_and, tests, self.within_bounds(p, start))


def _value(factor: Node, values: Values) -> Array:
    return jnp.asarray(evaluate(Node("product", (Node("number", text="1"), factor)), values, jnp))


@functools.lru_cache(maxsize=64)
def uniqueness_proof(totals: ConservationLaws) -> UniquenessProof | None:
    """Derive the conditions, for ever smaller regions of states. Returns None if none has any."""
    cell = totals.cell
    if not isinstance(cell, TextCell) or totals.replaced or len(totals.free) > _MAX_STATES:
        return None
    arriving = dict(zip(dict(cell.signals), totals.row_sums, strict=True))
    states = {cell.states[i]: i for i in totals.free}
    for nonnegative, is_bounded in ((False, False), (True, False), (True, True)):
        with contextlib.suppress(UnprovenError):
            trees = {name: _inlined(cell.rate_trees[name], cell, arriving, [0]) for name in states}
            trees, complements = symbolic.with_complements(trees) if is_bounded else (trees, {})
            proof = UniquenessProof(cell.parameters, states, [], [], nonnegative, complements, [])
            return _derive_conditions(proof, trees)
    return None


def _inlined(node: Node, cell: TextCell, arriving: Mapping[str, float], size: list[int]) -> Node:
    """With readouts written out, and signals as they arrive in a uniform tissue."""
    size[0] += 1
    if size[0] > _MAX_NODES:
        raise UnprovenError
    if node.op == "name" and node.text in cell.readout_trees:
        return _inlined(cell.readout_trees[node.text], cell, arriving, size)
    args = tuple(_inlined(arg, cell, arriving, size) for arg in node.args)
    if node.op not in SIGNALS:
        return node._replace(args=args)
    if (share := arriving[signal_name(node)]) not in (0, 1):
        raise UnprovenError
    return args[0] if share else Node("number", text="0")


def _term(factors: Factors, domain: Domain) -> Node:
    """The product, with x/(K + x) recognized as rising, which the product rule cannot see."""
    for below in factors:
        parts = below.args[0].args if below.op == "over" and below.args[0].op == "sum" else ()
        varying = [part for part in parts if not signs.is_constant(part, domain)]
        if len(varying) == 1 and varying[0] in factors:
            half = Node("sum", tuple(part for part in parts if part != varying[0]))
            rest = list(factors)
            rest.remove(below)
            hill = Node("hill", (varying[0], half, Node("number", text="1")))
            rest[rest.index(varying[0])] = hill
            return _term(tuple(rest), domain)
    return Node("product", factors)


def _derive_conditions(proof: UniquenessProof, trees: Mapping[str, Node]) -> UniquenessProof:
    """Fill in the proof's inequalities, or raise `UnprovenError`.

    A complement counts as one more state, which follows from the others.
    """
    possible = signs.NOT_NEGATIVE if proof.nonnegative else signs.ANY
    domain: Domain = dict.fromkeys([*trees, *proof.complements], possible)
    members = {
        name: symbolic.complement_members(node, domain) for name, node in proof.complements.items()
    }
    sums = {name: symbolic.expand(tree) for name, tree in trees.items()}
    sums |= {
        name: symbolic.scale(symbolic.add(sums[x] for x in members[name]), -1) for name in members
    }
    rates = {name: symbolic.collect_terms(polynomial, domain) for name, polynomial in sums.items()}
    inside = {n for terms in rates.values() for term in terms for f in term for n in f.walk()}
    assumed = sorted(node for node in inside if node.op == "name" and node.text not in domain)
    proof.positive.extend({(node,): 1.0} for node in assumed)
    if proof.nonnegative:
        proof.divisors.extend(
            name for name in trees if not members and symbolic.is_divisor(name, rates)
        )
        domain = {**domain, **dict.fromkeys(proof.divisors, signs.POSITIVE)}
        domain = _roots_domain(rates, domain, proof)
    for name in proof.divisors:
        decay = rates[name].get((Node("name", text=name),), {})
        proof.positive.extend(
            c if c is not decay else symbolic.scale(c, -1) for c in rates[name].values()
        )
        rates = symbolic.eliminate_state(name, rates, domain)
    derivatives: dict[Node, Signs] = {}

    def entry(row: str, column: str) -> SumOfProducts:
        through = [name for name in members for member in members[name] if member == column]
        entries = (_jacobian_entry(rates[row], name, domain, derivatives) for name in through)
        parts = (symbolic.scale(part, -1) for part in entries)
        return symbolic.add([_jacobian_entry(rates[row], column, domain, derivatives), *parts])

    left = [name for name in trees if name in rates]
    rows = [[entry(row, column) for column in left] for row in left]
    groups = symbolic.collect_terms(_determinant(rows), domain)
    signed = [(signs.product(derivatives[s] for s in term), c) for term, c in groups.items()]
    if not _require_nonnegative(signed, proof):
        raise UnprovenError
    return proof


def _require_nonnegative(terms: list[tuple[Signs, SumOfProducts]], proof: UniquenessProof) -> bool:
    """Add the conditions under which no term is negative and, if possible, the sum is positive.

    Returns whether it is possible.
    """
    strict = []
    for possible, coefficient in terms:
        if possible == signs.ZERO:
            continue
        oriented = symbolic.scale(coefficient, 1 if 1 in possible else -1)
        if {-1, 1} <= possible or max(oriented.values()) < 0:
            raise UnprovenError
        proof.not_negative.append(oriented)
        strict += [oriented] * (0 not in possible)
    proof.positive.extend([symbolic.add(strict)] if strict else [])
    return bool(strict)


def _roots_domain(rates: Mapping[str, Terms], domain: Domain, proof: UniquenessProof) -> Domain:
    """Require that no state can turn negative, and find those that no root has at zero."""

    def at_zero(name: str, known: Domain) -> list[tuple[Signs, SumOfProducts]]:
        edge = {**known, name: signs.ZERO}
        return [(signs.signs(_term(term, edge), edge), c) for term, c in rates[name].items()]

    roots = dict(domain)
    for name in rates:
        _require_nonnegative(at_zero(name, domain), proof._replace(positive=[]))
    for name in [*rates] * len(rates):
        if 0 in roots[name] and _require_nonnegative(
            at_zero(name, roots), proof._replace(not_negative=[])
        ):
            roots[name] = signs.POSITIVE
    return roots


def _jacobian_entry(
    terms: Terms, state: str, domain: Domain, derivatives: dict[Node, Signs]
) -> SumOfProducts:
    """Return an entry of -S R.

    Each derivative of a nonlinear term is an unknown, whose possible signs go into `derivatives`.
    """
    parts = []
    for factors, coefficient in terms.items():
        possible = signs.derivative_signs(_term(factors, domain), state, domain)
        if factors == (Node("name", text=state),):
            parts.append(symbolic.scale(coefficient, -1))
        elif possible != signs.ZERO:
            derivatives[slope := Node("slope", factors, state)] = possible
            parts.append(symbolic.multiply(coefficient, {(slope,): -1.0}))
    return symbolic.add(parts)


def _determinant(rows: list[list[SumOfProducts]]) -> SumOfProducts:
    """Expand a symbolic determinant in minors."""

    @functools.cache
    def minor(columns: tuple[int, ...]) -> SumOfProducts:
        if not columns:
            return {(): 1.0}
        row = rows[-len(columns)]
        return symbolic.add(
            symbolic.multiply(
                symbolic.scale(row[column], (-1) ** i), minor(columns[:i] + columns[i + 1 :])
            )
            for i, column in enumerate(columns)
            if row[column]
        )

    return minor(tuple(range(len(rows))))
