"""The splitting of a reaction's net rate into forward and backward rates, for molecular noise.

The noise intensity is the sum of the two, so the net rate would understate it. Not every difference
is a net rate: in k*(total - bound)*S it is the amount of free enzyme. The two cases are told apart
by sampling with the reactants depleted, where a one-way rate vanishes and a net rate runs backward.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.parser import DERIVATIVES, FLUX, Node
from jaxfilter.cell.reactions import Reaction
from jaxfilter.cell.text_cell import TextCell
from jaxfilter.errors import JaxfilterError

_SAMPLES = 64
_DEPLETED = 1e-30  # the factor that removes a reactant; an exact zero could give 0/0
_NEGLIGIBLE = 1e-3  # a rate that depletion cuts to this fraction of its size has stopped


class OneWayRates(NamedTuple):
    """A reaction's rate in each of its one or two directions.

    `ambiguous_part` is the positive part of a rate that was taken as one-way, but may be a net
    rate.
    """

    rates: tuple[Node, ...]
    ambiguous_part: Node | None = None


def one_way_rates_of(cell: TextCell, reaction: Reaction) -> OneWayRates:
    """Split a reaction's rate by direction, or raise `JaxfilterError` if that is ambiguous."""
    tree = cell.reaction_trees[reaction.name]
    if any(n.op in (FLUX, "laplacian", *DERIVATIVES) for n in cell.reach(Node("sum", (tree,)))):
        raise JaxfilterError(
            f"There is no molecular noise for the reaction {reaction.name}: its rate is a net "
            "transport between cells. Write it under [diffusion], or under [equations]."
        )
    if reaction.has_two_rates:
        return OneWayRates((tree.args[0], tree.args[1].args[0]))
    changes = cell.change_trees[cell.reactions.index(reaction)]
    usual = _random_values(cell, [], 1)
    consumed = [name for name, change in changes.items() if _sample(change, usual)[0] < 0]
    depleted, splits = (
        _random_values(cell, consumed or reaction.used_up, _DEPLETED),
        list(_splits(cell, tree)),
    )

    @np.errstate(all="ignore")
    def outlasts_reactants(split: _Split) -> bool:
        """Return whether the backward part persists, or takes over, as the reactants run out."""
        forward, backward = (np.abs(_sample(rate, usual)) for rate in split[:2])
        scarce_forward, scarce_backward = (np.abs(_sample(rate, depleted)) for rate in split[:2])
        takes_over = scarce_backward / scarce_forward > backward / forward / _NEGLIGIBLE
        return bool(np.any((scarce_backward > _NEGLIGIBLE * backward) | takes_over))

    if not splits and len(terms := _terms(cell, tree)) > 1:  # a parameter may be negative
        zero, signed = Node("number", text="0"), (terms, [Node("neg", (t,)) for t in terms])
        positive_parts = (tuple(Node("max", (t, zero)) for t in each) for each in signed)
        return OneWayRates(tuple(Node("sum", parts) for parts in positive_parts))
    net = list(filter(outlasts_reactants, splits)) if consumed or reaction.used_up else []
    if not (consumed or net):
        is_net = reaction.reversible or _expand_readout(cell, tree).op == "sum"
        net = [split for split in splits if is_net or not _is_an_amount(cell, split.difference)]
        if len(net) > 1:
            net = [split for split in net if not _is_an_amount(cell, split.difference)] or net
    if len(net) == 1:
        return OneWayRates(net[0][:2])
    backward = _sample(tree, depleted) < -_NEGLIGIBLE * np.abs(_sample(tree, usual))
    if net or (backward.any() and (reaction.reversible or consumed)):
        raise JaxfilterError(
            f"There is no molecular noise for the reaction {reaction.name}: its rate is the net of "
            "two directions that cannot be told apart, and would understate the noise. Write each "
            "direction as a reaction of its own."
        )
    return OneWayRates((tree,), splits[0].forward if splits and not consumed else None)


def _random_values(cell: TextCell, scarce: Sequence[str], factor: float) -> dict:
    """Return random samples of every name's value, with those in `scarce` scaled by `factor`."""
    rng = np.random.default_rng(0)
    scales = dict.fromkeys(scarce, factor)
    x = {k: 10 ** rng.uniform(-1, 1, _SAMPLES) * scales.get(k, 1) for k in cell.states}
    v = {k: rng.uniform(0.5, 2, _SAMPLES) * scales.get(k, 1) for k, _ in cell.signals}
    p = {k: rng.uniform(0.5, 2, _SAMPLES) * scales.get(k, 1) for k in cell.parameters}
    with np.errstate(all="ignore"):
        return dict(cell.values(x, v, p, np))


def _sample(tree: Node, values: dict) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.broadcast_to(evaluate(tree, values, np), _SAMPLES)


def _expand_readout(cell: TextCell, node: Node) -> Node:
    """Replace the name of a readout by its expression."""
    while node.op == "name" and node.text in cell.readout_trees:
        node = cell.readout_trees[node.text]
    return node


def _terms(cell: TextCell, node: Node) -> list[Node]:
    """Return the terms of the outermost sum, with the factors around it distributed over them."""
    node = _expand_readout(cell, node)
    for i, factor in enumerate(node.args if node.op == "product" else ()):
        if len(terms := _terms(cell, factor)) > 1:
            return [node._replace(args=(*node.args[:i], t, *node.args[i + 1 :])) for t in terms]
    return list(node.args) if node.op == "sum" else [node]


def _is_an_amount(cell: TextCell, difference: Node) -> bool:
    """Return whether a difference looks like the rest of a total: 1 - X/K or total - 2*X."""
    added = [term for term in difference.args if not _is_negated(term)]
    if len(added) > 1 or _expand_readout(cell, added[0]).op not in ("name", "number"):
        return False
    taken = (node for term in difference.args if _is_negated(term) for node in term.walk())
    factors = (factor for node in taken if node.op == "product" for factor in node.args)
    return added[0].op == "number" or not any(f.text in cell.parameters for f in factors)


def _is_negated(node: Node) -> bool:
    return node.op == "neg" or (node.op == "product" and sum(map(_is_negated, node.args)) % 2 == 1)


class _Split(NamedTuple):
    """A rate written as forward - backward."""

    forward: Node
    backward: Node
    difference: Node  # the sum at whose minus signs it was split


def _splits(cell: TextCell, node: Node) -> Iterator[_Split]:
    """Yield each way to write `node` as a difference, at an outermost minus sign."""
    node = _expand_readout(cell, node)
    if node.op == "neg":
        yield from (_Split(b, a, place) for a, b, place in _splits(cell, node.args[0]))
    elif node.op == "sum":
        added = tuple(term for term in node.args if not _is_negated(term))
        taken = tuple(Node("neg", (term,)) for term in node.args if _is_negated(term))
        if added and taken:
            yield _Split(Node("sum", added), Node("sum", taken), node)
    elif node.op == "product":
        for i, factor in enumerate(node.args):
            for *pair, place in _splits(cell, factor):
                first, second = (
                    node._replace(args=(*node.args[:i], part, *node.args[i + 1 :])) for part in pair
                )
                # With a negative factor outside, as in -k*(a - b), the directions change places.
                if sum(map(_is_negated, node.args[:i] + node.args[i + 1 :])) % 2:
                    first, second = Node("neg", (second,)), Node("neg", (first,))
                yield _Split(first, second, place)
