"""Sign analysis: the signs that an expression and its derivatives can take.

Parameters are taken to be positive. `uniqueness.py` builds its proof on this.
"""

import functools
import itertools
from collections.abc import Container, Iterable, Mapping

from jaxfilter.cell.parser import Node

Signs = frozenset[int]
Domain = Mapping[str, Signs]  # of each state

ZERO, POSITIVE, NEGATIVE = frozenset([0]), frozenset([1]), frozenset([-1])
NOT_NEGATIVE, ANY = ZERO | POSITIVE, ZERO | POSITIVE | NEGATIVE


class UnprovenError(Exception):
    """These simple rules do not show that the expression is smooth on the domain."""


def product(factors: Iterable[Signs]) -> Signs:
    """Return the possible signs of a product."""
    return functools.reduce(
        lambda a, b: frozenset(i * j for i, j in itertools.product(a, b)), factors, POSITIVE
    )


def _sum(terms: Iterable[Signs]) -> Signs:
    def add(a: Signs, b: Signs) -> Signs:
        pairs = list(itertools.product(a, b))
        return ANY if any(i * j < 0 for i, j in pairs) else frozenset(i or j for i, j in pairs)

    return functools.reduce(add, terms, ZERO)


def is_constant(node: Node, domain: Container[str]) -> bool:
    return not any(part.op == "name" and part.text in domain for part in node.walk())


def _require(condition: bool) -> None:
    if not condition:
        raise UnprovenError


def signs(node: Node, domain: Domain) -> Signs:
    """Return the signs that the expression can take while each state has its signs in `domain`."""
    if node.op == "number":
        return POSITIVE if float(node.text) else ZERO
    if node.op == "name":
        return domain.get(node.text, POSITIVE)
    args = [signs(arg, domain) for arg in node.args]
    if node.op in ("sum", "product", "neg"):
        return _sum(args) if node.op == "sum" else product(args + [NEGATIVE] * (node.op == "neg"))
    return _function(node, args, domain)[0]


def derivative_signs(node: Node, state: str, domain: Domain) -> Signs:
    """Return the signs that the expression's derivative by `state` can take."""
    if not node.args:
        return POSITIVE if node.op == "name" and node.text == state else ZERO
    slopes = [derivative_signs(arg, state, domain) for arg in node.args]
    args = [signs(arg, domain) for arg in node.args]
    if node.op == "sum":
        return _sum(slopes)
    if node.op == "product":
        return _sum(product([*args[:i], slope, *args[i + 1 :]]) for i, slope in enumerate(slopes))
    return product([slopes[0], NEGATIVE if node.op == "neg" else _function(node, args, domain)[1]])


def _function(node: Node, args: list[Signs], domain: Domain) -> tuple[Signs, Signs]:
    """Return the signs of a function's value, and of its derivative by its first argument."""
    first, op = args[0], node.op
    _require(all(is_constant(arg, domain) for arg in node.args[1:]))
    _require(all(other == POSITIVE for other in args[1:]))
    rising = POSITIVE if 0 not in first else NOT_NEGATIVE
    if op == "pow" and node.args[1].op == "number" and float(node.args[1].text).is_integer():
        squared = frozenset(map(abs, first))
        return (first, rising) if float(node.args[1].text) % 2 else (squared, first)
    if op in ("pow", "sqrt", "hill", "hill_repression"):
        _require(first <= NOT_NEGATIVE)
        falls = op == "hill_repression"
        rising = POSITIVE if node.args[2:] == (Node("number", text="1"),) else rising
        return (POSITIVE, product([rising, NEGATIVE])) if falls else (first, rising)
    if op == "over":
        _require(first in (POSITIVE, NEGATIVE))
        return first, NEGATIVE
    _require(op in ("exp", "tanh", "atan"))
    return POSITIVE if op == "exp" else first, POSITIVE
