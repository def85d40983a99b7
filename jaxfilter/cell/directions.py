"""A reaction's rate in each direction. Both make noise, so their difference would understate it.

A difference may also be an amount, as free enzyme is in k*(total - bound)*S. Such a rate stops
without its reactants, and a net rate runs backward.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.parser import FLUX, SLOPES, Node
from jaxfilter.cell.reactions import Reaction
from jaxfilter.cell.text import TextCell
from jaxfilter.errors import JaxfilterError

_SAMPLES = 64
_TRACE = 1e-30  # of a reactant, that stands for none


class Directions(NamedTuple):
    """`doubtful` is the positive part of a rate that was read as one-way, but may be a net one."""

    rates: tuple[Node, ...]
    doubtful: Node | None = None


def directions(cell: TextCell, reaction: Reaction) -> Directions:
    tree = cell.reaction_trees[reaction.name]
    if any(node.op in (FLUX, "laplacian", *SLOPES) for node in cell.reach(Node("sum", (tree,)))):
        raise JaxfilterError(
            f"There is no molecular noise for the reaction {reaction.name}: its rate is a net "
            "transport between cells. Write it under [diffusion], or under [equations]."
        )
    if reaction.has_two_rates:
        return Directions((tree.args[0], tree.args[1].args[0]))
    changes = cell.change_trees[cell.reactions.index(reaction)]
    usual = _draws(cell, [], 1)
    consumed = [name for name, change in changes.items() if _sampled(change, usual)[0] < 0]
    starved, splits = _draws(cell, consumed or reaction.used_up, _TRACE), list(_splits(cell, tree))

    @np.errstate(all="ignore")
    def outlasts_reactants(split: _Split) -> bool:
        (forward, backward), (scarce_forward, scarce_backward) = (
            [np.abs(_sampled(rate, values)) for rate in split[:2]] for values in (usual, starved)
        )
        takes_over = scarce_backward / scarce_forward > 1e3 * backward / forward
        return bool(np.any((scarce_backward > 1e-3 * backward) | takes_over))

    if not splits and len(terms := _terms(cell, tree)) > 1:  # a parameter may be negative
        zero, signed = Node("number", text="0"), (terms, [Node("neg", (t,)) for t in terms])
        return Directions(
            tuple(Node("sum", tuple(Node("max", (t, zero)) for t in each)) for each in signed)
        )
    net = list(filter(outlasts_reactants, splits)) if consumed or reaction.used_up else []
    if not (consumed or net):
        is_net = reaction.reversible or _written_out(cell, tree).op == "sum"
        net = [split for split in splits if is_net or not _is_an_amount(cell, split.difference)]
        if len(net) > 1:
            net = [split for split in net if not _is_an_amount(cell, split.difference)] or net
    if len(net) == 1:
        return Directions(net[0][:2])
    backward = _sampled(tree, starved) < -1e-3 * np.abs(_sampled(tree, usual))
    if net or (backward.any() and (reaction.reversible or consumed)):
        raise JaxfilterError(
            f"There is no molecular noise for the reaction {reaction.name}: its rate is the net of "
            "two directions that cannot be told apart, and would understate the noise. Write each "
            "direction as a reaction of its own."
        )
    return Directions((tree,), splits[0].forward if splits and not consumed else None)


def _draws(cell: TextCell, scarce: Sequence[str], share: float) -> dict:
    rng = np.random.default_rng(0)
    x = {
        name: 10 ** rng.uniform(-1, 1, _SAMPLES) * (share if name in scarce else 1)
        for name in cell.states
    }
    v, p = (
        {k: rng.uniform(0.5, 2, _SAMPLES) * (share if k in scarce else 1) for k in names}
        for names in (dict(cell.signals), cell.parameters)
    )
    with np.errstate(all="ignore"):
        return dict(cell.values(x, v, p, np))


def _sampled(tree: Node, values: dict) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.broadcast_to(evaluate(tree, values, np), _SAMPLES)


def _written_out(cell: TextCell, node: Node) -> Node:
    while node.op == "name" and node.text in cell.readout_trees:
        node = cell.readout_trees[node.text]
    return node


def _terms(cell: TextCell, node: Node) -> list[Node]:
    """Those of its outermost sum, each with the factors around that."""
    node = _written_out(cell, node)
    for i, factor in enumerate(node.args if node.op == "product" else ()):
        if len(terms := _terms(cell, factor)) > 1:
            return [node._replace(args=(*node.args[:i], t, *node.args[i + 1 :])) for t in terms]
    return list(node.args) if node.op == "sum" else [node]


def _is_an_amount(cell: TextCell, difference: Node) -> bool:
    """Whether it reads as what is left of a total, as 1 - X/K and total - 2*X do."""
    added = [term for term in difference.args if not _is_negated(term)]
    if len(added) > 1 or _written_out(cell, added[0]).op not in ("name", "number"):
        return False
    taken = (node for term in difference.args if _is_negated(term) for node in term.walk())
    factors = (factor for node in taken if node.op == "product" for factor in node.args)
    return added[0].op == "number" or not any(f.text in cell.parameters for f in factors)


def _is_negated(node: Node) -> bool:
    return node.op == "neg" or (node.op == "product" and sum(map(_is_negated, node.args)) % 2 == 1)


class _Split(NamedTuple):
    forward: Node
    backward: Node
    difference: Node  # the sum at whose minus signs it was split


def _splits(cell: TextCell, node: Node) -> Iterator[_Split]:
    """Each way to write it as a difference, at an outermost minus sign."""
    node = _written_out(cell, node)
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
