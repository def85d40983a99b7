"""A cheap proof that a cell has only one steady state, so that the flow can change nothing.

Write the rates as S(p) r(x), where each r is one term. By the mean value theorem, two states
with equal rates make S R singular, where each row of R is a term's gradient at some point between
them. So there is one root at most if det(-S R) is positive for all gradients of the possible
signs (Craciun and Feinberg's injectivity). That is a few inequalities in the parameters.
"""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter.cell.cell import Params, Values
from jaxfilter.cell.evaluate import evaluate, signal_name
from jaxfilter.cell.parser import SIGNALS, Node
from jaxfilter.cell.text import TextCell
from jaxfilter.cell.totals import Totals
from jaxfilter.steady import signs
from jaxfilter.steady.signs import Domain, Signs, UnprovenError
from jaxfilter.steady.uniform import Flags, Vector, every

Factors = tuple[Node, ...]
Polynomial = dict[Factors, float]  # the weight of each product

_MOST_STATES = 8
_MOST_PRODUCTS = 400
_MOST_NODES = 2000


class Uniqueness(NamedTuple):
    """The conditions for one root at most, among all states or among the `nonnegative` ones."""

    parameters: tuple[str, ...]
    positive: list[Polynomial]
    not_negative: list[Polynomial]
    nonnegative: bool

    def holds(self, p: Params, start: Vector) -> Flags:
        values = dict(zip(self.parameters, p, strict=True))

        def total(polynomial: Polynomial) -> Array | float:
            return sum(
                math.prod((_value(factor, values) for factor in factors), start=weight)
                for factors, weight in polynomial.items()
            )

        tests = [total(polynomial) > 0 for polynomial in self.positive]
        tests += [total(polynomial) >= 0 for polynomial in self.not_negative]
        return functools.reduce(
            jnp.logical_and, tests, every((start >= 0) | (not self.nonnegative))
        )


def _value(factor: Node, values: Values) -> Array:
    return jnp.asarray(evaluate(Node("product", (Node("number", text="1"), factor)), values, jnp))


@functools.lru_cache(maxsize=256)
def uniqueness(totals: Totals) -> Uniqueness | None:
    """None if no proof of this kind can be hoped for."""
    cell = totals.cell
    if not isinstance(cell, TextCell) or totals.replaced or len(totals.free) > _MOST_STATES:
        return None
    arriving = dict(zip(dict(cell.signals), totals.row_sums, strict=True))
    states = [cell.states[i] for i in totals.free]
    for nonnegative in (False, True):
        with contextlib.suppress(UnprovenError):
            trees = {name: _inlined(cell.rate_trees[name], cell, arriving, [0]) for name in states}
            return _proof(trees, cell.parameters, nonnegative)
    return None


def _inlined(node: Node, cell: TextCell, arriving: Mapping[str, float], size: list[int]) -> Node:
    """With readouts written out, and signals as they arrive in a uniform tissue."""
    size[0] += 1
    if size[0] > _MOST_NODES:
        raise UnprovenError
    if node.op == "name" and node.text in cell.readout_trees:
        return _inlined(cell.readout_trees[node.text], cell, arriving, size)
    args = tuple(_inlined(arg, cell, arriving, size) for arg in node.args)
    if node.op not in SIGNALS:
        return node._replace(args=args)
    if (share := arriving[signal_name(node)]) not in (0, 1):
        raise UnprovenError
    return args[0] if share else Node("number", text="0")


def _added(polynomials: Iterable[Polynomial]) -> Polynomial:
    total: Polynomial = defaultdict(float)
    for polynomial in polynomials:
        for factors, weight in polynomial.items():
            total[factors] += weight
    if len(total) > _MOST_PRODUCTS:
        raise UnprovenError
    return {factors: weight for factors, weight in total.items() if weight}


def _multiplied(first: Polynomial, second: Polynomial) -> Polynomial:
    return _added(
        {tuple(sorted(a + b)): u * v} for a, u in first.items() for b, v in second.items()
    )


def _scaled(polynomial: Polynomial, factor: float) -> Polynomial:
    return _multiplied(polynomial, {(): factor})


def _expanded(node: Node) -> Polynomial:
    if node.op == "number":
        return _added([{(): float(node.text)}])
    if node.op == "sum":
        return _added(map(_expanded, node.args))
    if node.op == "neg":
        return _scaled(_expanded(node.args[0]), -1)
    if node.op == "product":
        return functools.reduce(_multiplied, map(_expanded, node.args))
    return {(node,): 1.0}


def _by_terms(polynomial: Polynomial, domain: Domain) -> dict[Factors, Polynomial]:
    """For each product of factors that vary with the states, its coefficient."""
    terms: dict[Factors, Polynomial] = defaultdict(dict)
    for factors, weight in polynomial.items():
        constant = tuple(factor for factor in factors if signs.is_constant(factor, domain))
        terms[tuple(factor for factor in factors if factor not in constant)][constant] = weight
    return terms


def _term(factors: Factors, domain: Domain) -> Node:
    """The product, with x/(K + x) recognized as rising, which the product rule cannot see."""
    for below in factors:
        parts = below.args[0].args if below.op == "over" and below.args[0].op == "sum" else ()
        varying = [part for part in parts if not signs.is_constant(part, domain)]
        if len(varying) == 1 and varying[0] in factors:
            half = Node("sum", tuple(part for part in parts if part != varying[0]))
            rest = list(factors)
            rest.remove(below)
            rest[rest.index(varying[0])] = Node(
                "hill", (varying[0], half, Node("number", text="1"))
            )
            return _term(tuple(rest), domain)
    return Node("product", factors)


def _proof(trees: Mapping[str, Node], parameters: tuple[str, ...], nonnegative: bool) -> Uniqueness:
    domain: Domain = dict.fromkeys(trees, signs.NOT_NEGATIVE if nonnegative else signs.ANY)
    rates = {name: _by_terms(_expanded(tree), domain) for name, tree in trees.items()}
    inside = {n for terms in rates.values() for term in terms for f in term for n in f.walk()}
    assumed = sorted(node for node in inside if node.op == "name" and node.text not in domain)
    proof = Uniqueness(parameters, [{(node,): 1.0} for node in assumed], [], nonnegative)
    if nonnegative:
        domain = _roots_domain(rates, domain, proof)
    slopes: dict[Node, Signs] = {}
    rows = [[_entry(rates[row], column, domain, slopes) for column in trees] for row in trees]
    groups = _by_terms(_determinant(rows), domain)
    signed = [(signs.product(slopes[s] for s in term), c) for term, c in groups.items()]
    if not _require_nonnegative(signed, proof):
        raise UnprovenError
    return proof


def _require_nonnegative(terms: list[tuple[Signs, Polynomial]], proof: Uniqueness) -> bool:
    """Add the conditions under which no term is negative, and if it can be, the sum is positive.

    Returns whether it can.
    """
    strict = []
    for possible, coefficient in terms:
        if possible == signs.ZERO:
            continue
        oriented = _scaled(coefficient, 1 if 1 in possible else -1)
        if {-1, 1} <= possible or max(oriented.values()) < 0:
            raise UnprovenError
        proof.not_negative.append(oriented)
        strict += [oriented] * (0 not in possible)
    proof.positive.extend([_added(strict)] if strict else [])
    return bool(strict)


def _roots_domain(
    rates: Mapping[str, Mapping[Factors, Polynomial]], domain: Domain, proof: Uniqueness
) -> Domain:
    """Require that no state can turn negative, and find those that no root has at zero."""

    def at_zero(name: str, known: Domain) -> list[tuple[Signs, Polynomial]]:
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


def _entry(
    terms: Mapping[Factors, Polynomial], state: str, domain: Domain, slopes: dict[Node, Signs]
) -> Polynomial:
    """Of -S R. Each slope of a nonlinear term is an unknown, whose signs go into `slopes`."""
    parts = []
    for factors, coefficient in terms.items():
        possible = signs.slope_signs(_term(factors, domain), state, domain)
        if factors == (Node("name", text=state),):
            parts.append(_scaled(coefficient, -1))
        elif possible != signs.ZERO:
            slopes[slope := Node("slope", factors, state)] = possible
            parts.append(_multiplied(coefficient, {(slope,): -1.0}))
    return _added(parts)


def _determinant(rows: list[list[Polynomial]]) -> Polynomial:
    @functools.cache
    def minor(columns: tuple[int, ...]) -> Polynomial:
        if not columns:
            return {(): 1.0}
        row = rows[-len(columns)]
        return _added(
            _multiplied(_scaled(row[column], (-1) ** i), minor(columns[:i] + columns[i + 1 :]))
            for i, column in enumerate(columns)
            if row[column]
        )

    return minor(tuple(range(len(rows))))
