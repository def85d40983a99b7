"""A reaction's rate in each direction. Both make noise, so their difference would understate it.

A difference may also be an amount, as free enzyme is in k*(total - bound)*S. Such a rate stops
without its reactants, and a net rate runs backward.
"""

from collections.abc import Iterator

import numpy as np

from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.parser import Node
from jaxfilter.cell.reactions import Reaction
from jaxfilter.cell.text import TextCell
from jaxfilter.errors import JaxfilterError

Directions = tuple[Node, ...]
_SAMPLES = 64
_TRACE = 1e-12  # of a reactant, that stands for none


def directions(cell: TextCell, reaction: Reaction) -> Directions:
    tree = cell.reaction_trees[reaction.name]
    # Both directions need a catalyst.
    used = [name for name in reaction.reactants if reaction.changes[name] != "0"]
    usual, starved = (_draws(cell, used, share) for share in (1, _TRACE))

    def outlasts_reactants(rate: Node) -> bool:
        sizes = [np.abs(_sampled(rate, values)) for values in (usual, starved)]
        return bool(np.any(sizes[1] > 1e-3 * sizes[0]))

    splits = list(_splits(cell, tree))
    if used:
        net = [pair for pair in splits if outlasts_reactants(pair[1])]
    else:
        net = splits if reaction.reversible or _is_a_sum(cell, tree) else []
    if len(net) == 1:
        return net[0]
    backward = _sampled(tree, starved) < -1e-3 * np.abs(_sampled(tree, usual))
    if net or (backward.any() and (reaction.reversible or used)):
        raise JaxfilterError(
            f"There is no molecular noise for the reaction {reaction.name}: its rate is the net of "
            "two directions that cannot be told apart, and would understate the noise. Write each "
            "direction as a reaction of its own."
        )
    return (tree,)


def _draws(cell: TextCell, scarce: list[str], share: float) -> dict:
    rng = np.random.default_rng(0)
    x = {
        name: 10 ** rng.uniform(-1, 1, _SAMPLES) * (share if name in scarce else 1)
        for name in cell.states
    }
    v, p = (
        {k: rng.uniform(0.5, 2, _SAMPLES) for k in names}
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


def _is_a_sum(cell: TextCell, node: Node) -> bool:
    return _written_out(cell, node).op == "sum"


def _is_negated(node: Node) -> bool:
    return node.op == "neg" or (node.op == "product" and sum(map(_is_negated, node.args)) % 2 == 1)


def _splits(cell: TextCell, node: Node) -> Iterator[tuple[Node, Node]]:
    """Each way to write it as a difference, at an outermost minus sign."""
    node = _written_out(cell, node)
    if node.op == "neg":
        yield from (pair[::-1] for pair in _splits(cell, node.args[0]))
    elif node.op == "sum":
        added = tuple(term for term in node.args if not _is_negated(term))
        taken = tuple(Node("neg", (term,)) for term in node.args if _is_negated(term))
        if added and taken:
            yield Node("sum", added), Node("sum", taken)
    elif node.op == "product":
        for i, factor in enumerate(node.args):
            for pair in _splits(cell, factor):
                first, second = (
                    node._replace(args=(*node.args[:i], part, *node.args[i + 1 :])) for part in pair
                )
                yield first, second
