"""Symbolic algebra for the uniqueness proof: rates as sums of products, and rewritings of them."""

import functools
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping

from jaxfilter.cell.parser import Node
from jaxfilter.steady import signs
from jaxfilter.steady.signs import Domain, UnprovenError

Factors = tuple[Node, ...]
SumOfProducts = dict[Factors, float]  # the weight of each product
Terms = dict[Factors, SumOfProducts]  # for each product of factors that vary, its coefficient

_MAX_PRODUCTS = 400  # the proof is given up on a larger expansion, which would take too long


def add(polynomials: Iterable[SumOfProducts]) -> SumOfProducts:
    total: SumOfProducts = defaultdict(float)
    for polynomial in polynomials:
        for factors, weight in polynomial.items():
            total[factors] += weight
    if len(total) > _MAX_PRODUCTS:
        raise UnprovenError
    return {factors: weight for factors, weight in total.items() if weight}


def multiply(first: SumOfProducts, second: SumOfProducts) -> SumOfProducts:
    return add({tuple(sorted(a + b)): u * v} for a, u in first.items() for b, v in second.items())


def scale(polynomial: SumOfProducts, factor: float) -> SumOfProducts:
    return multiply(polynomial, {(): factor})


def expand(node: Node) -> SumOfProducts:
    """Multiply out the sums and products of an expression."""
    if node.op == "number":
        return add([{(): float(node.text)}])
    if node.op == "sum":
        return add(map(expand, node.args))
    if node.op == "neg":
        return scale(expand(node.args[0]), -1)
    if node.op == "product":
        return functools.reduce(multiply, map(expand, node.args))
    return {(node,): 1.0}


def collect_terms(polynomial: SumOfProducts, domain: Domain) -> Terms:
    """Group the products by their factors that depend on the states."""
    terms: Terms = defaultdict(dict)
    for factors, weight in polynomial.items():
        constant = tuple(factor for factor in factors if signs.is_constant(factor, domain))
        terms[tuple(factor for factor in factors if factor not in constant)][constant] = weight
    return terms


def complement_members(node: Node, states: Container[str]) -> list[str]:
    """Return the states that a sum such as `total - x - y` subtracts from a constant; else none."""
    varying = [part for part in node.args if not signs.is_constant(part, states)]
    if node.op != "sum" or len(varying) == len(node.args):
        return []
    is_complement = all(part.op == "neg" and part.args[0].op == "name" for part in varying)
    return [part.args[0].text for part in varying] if is_complement else []


def with_complements(trees: Mapping[str, Node]) -> tuple[dict[str, Node], dict[str, Node]]:
    """Give a name to each factor such as `total - x`.

    Returns the new trees, and the definitions.
    """
    products = (node for tree in trees.values() for node in tree.walk() if node.op == "product")
    factors = (arg for node in products for arg in node.args)
    found = dict.fromkeys(factor for factor in factors if complement_members(factor, trees))
    complements = {f" {i}": node for i, node in enumerate(found)}  # no model has such names

    def named(node: Node) -> Node:
        parts = Counter(node.args)
        for name, complement in complements.items() if node.op == "sum" else ():
            if (own := Counter(complement.args)) <= parts:
                rest = tuple(map(named, (parts - own).elements()))
                leaf = Node("name", text=name)
                return Node("sum", (*rest, leaf)) if rest else leaf
        return node._replace(args=tuple(map(named, node.args)))

    return {name: named(tree) for name, tree in trees.items()}, complements


def _powers(factors: Iterable[Node], exponent: int = 1) -> Iterator[tuple[Node, int]]:
    """Yield each base in a product with its integer exponent."""
    for node in factors:
        if node.op in ("product", "over"):
            yield from _powers(node.args, -exponent if node.op == "over" else exponent)
        elif node.op == "pow" and node.args[1].op == "number" and node.args[1].text.isdigit():
            yield from _powers(node.args[:1], exponent * int(node.args[1].text))
        else:
            yield node, exponent


def _product(powers: Iterable[tuple[Node, int]]) -> Factors:
    """Multiply powers, cancelling equal bases."""
    exponents: dict[Node, int] = defaultdict(int)
    for base, exponent in powers:
        exponents[base] += exponent
    factors = []
    for base, exponent in exponents.items():
        size = Node("number", text=str(abs(exponent)))
        power = base if abs(exponent) == 1 else Node("pow", (base, size))
        factors += [power if exponent > 0 else Node("over", (power,))] * (exponent != 0)
    return tuple(sorted(factors))


def is_divisor(state: str, rates: Mapping[str, Terms]) -> bool:
    """Return whether some term divides by this state."""
    every = (factors for terms in rates.values() for factors in terms)
    name = Node("name", text=state)
    return any(base == name and power < 0 for term in every for base, power in _powers(term))


def eliminate_state(state: str, rates: Mapping[str, Terms], domain: Domain) -> dict[str, Terms]:
    """Substitute a state's steady value into the other rates.

    Its own must be one product less decay.

    This is how the inhibitor of Gierer and Meinhardt cancels the activator's autocatalysis.
    """
    name = Node("name", text=state)
    own = dict(rates[state])
    decay = own.pop((name,), {})
    if len(own) != 1 or len(decay) != 1 or len(coefficient := next(iter(own.values()))) != 1:
        raise UnprovenError
    ((above, made),), ((below, lost),), (source,) = coefficient.items(), decay.items(), own
    if made <= 0 or lost >= 0 or signs.signs(Node("product", source), domain) != signs.POSITIVE:
        raise UnprovenError

    def at_rest(factors: Factors, coefficient: SumOfProducts) -> SumOfProducts:
        powers = list(_powers(factors))
        if not (count := sum(power for base, power in powers if base == name)):
            return multiply(coefficient, {factors: 1.0})
        powers += [(name, -count), *_powers(above + source, count), *_powers(below, -count)]
        return multiply(coefficient, {_product(powers): (-made / lost) ** count})

    others = {
        other: collect_terms(add(at_rest(*term) for term in terms.items()), domain)
        for other, terms in rates.items()
        if other != state
    }
    if any(name in f.walk() for terms in others.values() for term in terms for f in term):
        raise UnprovenError
    return others
