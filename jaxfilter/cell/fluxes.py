"""Rewriting of `div(...)` in an expression as a sum of fluxes div(a*grad(w))."""

from jaxfilter.cell.cell import Cell
from jaxfilter.cell.parser import DERIVATIVES, FLUX, Node
from jaxfilter.errors import JaxfilterError, warn

_ONE = Node("number", text="1")


def with_fluxes(node: Node, where: str) -> Node:
    """Replace each `div` in a tree by flux nodes. `where` names the expression in errors."""
    if node.op == "grad":
        raise JaxfilterError(
            f"There is a grad outside div in {where}. Write div(a*grad(w)) for a flux, or ddx(w) "
            "for a derivative along x."
        )
    if node.op != "div":
        return node._replace(args=tuple(with_fluxes(arg, where) for arg in node.args))
    terms, name = _terms(node.args[0], where), f"div({node.text})"
    fluxes = []
    for index, (factors, w) in enumerate(terms):
        args = with_fluxes(w, where), with_fluxes(Node("product", (_ONE, *factors)), where)
        fluxes.append(Node(FLUX, args, f"{name}[{index}]" if len(terms) > 1 else name))
    return Node("sum", tuple(fluxes))


def warn_of_nested_derivatives(cell: Cell) -> None:
    """Warn of nested central differences along one axis, which decouple odd and even cells."""
    axes: list[set[str]] = []
    for (name, kind), inner in zip(cell.signals, cell.inner, strict=True):
        within = set[str]().union(*(axes[i] for i in inner))
        if kind in within:
            warn(
                f"{name} has a {kind} inside it. Such a difference skips every other cell, which "
                "gives false short waves, and loses mass at an edge. In place of "
                f"{kind}(a*{kind}(w)), write div(a*grad(w)); for diffusion along one axis of a "
                "sheet, give that signal a lattice of its own with per_signal."
            )
        axes.append(within | {kind} & {*DERIVATIVES})


def _has_gradient(node: Node) -> bool:
    return node.op == "grad" or (node.op != "div" and any(map(_has_gradient, node.args)))


def _terms(node: Node, where: str) -> list[tuple[tuple[Node, ...], Node]]:
    """Split the argument of `div` into terms a*grad(w), and return the factors of a, and w."""
    if node.op == "grad":
        return [((), node.args[0])]
    if node.op == "sum":
        return [term for arg in node.args for term in _terms(arg, where)]
    if node.op == "neg":
        return [((Node("neg", (_ONE,)), *a), w) for a, w in _terms(node.args[0], where)]
    vectors = [arg for arg in node.args if _has_gradient(arg)]
    if node.op != "product" or len(vectors) != 1:
        raise JaxfilterError(
            f"Each term inside div in {where} must be a multiple of one grad, as in "
            "div(D*grad(u) - c*u*grad(v)). For a flow V, write ddx(V*u)."
        )
    others = tuple(arg for arg in node.args if not _has_gradient(arg))
    return [((*others, *a), w) for a, w in _terms(vectors[0], where)]
