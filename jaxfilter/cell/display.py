"""The HTML display of a model in a notebook: its equations and a table of its parameters."""

import html
import inspect
import itertools
from collections.abc import Mapping

import numpy as np

from jaxfilter.cell import mathml
from jaxfilter.cell.cell import Cell
from jaxfilter.cell.jaxpr_trees import NoFormulaError, traced_trees
from jaxfilter.cell.parser import Node, parse
from jaxfilter.cell.text_cell import TextCell
from jaxfilter.errors import JaxfilterError
from jaxfilter.runtime.tracing import Scalar, is_traced

_MAX_EQUATIONS, _MAX_PARAMETERS, _MAX_TERMS = 16, 30, 12
_MAX_NODES = 250  # of one equation
_MAX_CHARACTERS = 2000  # of a function's source
_LEFT = 'style="text-align: left"'


def model_html(
    cell: Cell, title: tuple[str, str], params: Mapping[str, Scalar], meanings: Mapping[str, str]
) -> str:
    """Return a model's HTML. Its own text is escaped, and hidden from MathJax."""
    name, description = map(_escape, title)
    heading = f"<p><b>{name}</b>{': ' * bool(description)}{description}</p>"
    body = heading + _equations(cell) + _parameters(params, meanings)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _escape(words: str) -> str:
    # Not every notebook heeds the classes, but none finds a delimiter that is alone in an element.
    return "".join(f"<span>{c}</span>" if c in "$\\" else c for c in html.escape(words))


def _math(content: str) -> str:
    return f'<math displaystyle="true" style="font-size: 115%; margin: 0.25em 0">{content}</math>'


def _more(count: int, what: str) -> str:
    """Return a note that `count` items were left out, or nothing if none were."""
    return f"<p>… and {count:,} more {what}{'s' * (count > 1)}</p>" * (count > 0)


def _equations(cell: Cell) -> str:
    try:
        rates, readouts = _text_trees(cell) if isinstance(cell, TextCell) else traced_trees(cell)
    except NoFormulaError:
        return _source(cell)
    lines = [(mathml.derivative(name), tree) for name, tree in rates.items()]
    lines += [(mathml.symbol(name), tree) for name, tree in readouts.items()]
    shown = "".join(_equation_html(*line) for line in lines[:_MAX_EQUATIONS])
    shown += _more(len(lines) - _MAX_EQUATIONS, "equation")
    if any(kind == "neighbor_mean" for _, kind in cell.signals):
        shown += "<p>⟨ ⟩ is the mean over a cell's neighbours.</p>"
    return shown


def _text_trees(cell: TextCell) -> tuple[dict[str, Node], dict[str, Node]]:
    """Return the expression trees of the rates and readouts, as the model file writes them."""

    def tree(name: str, text: str) -> Node:
        try:
            return parse(text, name)
        except JaxfilterError:  # its reactions together are longer than one expression may be
            return cell.rate_trees[name]

    # SBML makes each reaction's rate a readout. An equation says more with it written out.
    rates = {r.rate for r in cell.reactions} & cell.formulas.keys()

    def expanded(node: Node) -> Node:
        if node.op == "name" and node.text in rates:
            return tree(node.text, cell.formulas[node.text])
        return node._replace(args=tuple(map(expanded, node.args)))

    others = {name: text for name, text in cell.formulas.items() if name not in rates}
    equations = {name: expanded(tree(name, text)) for name, text in cell.equations.items()}
    return equations, {name: expanded(tree(name, text)) for name, text in others.items()}


def _equation_html(left: str, tree: Node) -> str:
    """Return one equation that can wrap between its terms, truncated if it is long."""
    is_cut = tree.op == "sum" and len(tree.args) > _MAX_TERMS
    tree = tree._replace(args=tree.args[:_MAX_TERMS]) if is_cut else tree
    while tree.op == "sum" and len(tree.args) > 1 and _is_long(tree):
        tree, is_cut = tree._replace(args=tree.args[:-1]), True
    terms = ["<mo>…</mo>"] if _is_long(tree) else mathml.terms(tree) + ["<mo>…</mo>"] * is_cut
    parts = "<wbr>".join(map(_math, [f"{left}<mo>=</mo>", *terms]))
    return f'<div style="margin-left: 4em; text-indent: -3em">{parts}</div>'


def _is_long(tree: Node) -> bool:
    """Return whether a tree has too many nodes. It stops early, as a traced tree may be huge."""
    waiting = [tree]
    for _ in range(_MAX_NODES):
        waiting += waiting.pop().args
        if not waiting:
            return False
    return True


def _source(cell: Cell) -> str:
    """Return the Python source of the vector field, for a cell that has no formula."""
    try:
        source = inspect.getsource(cell.f)
    except (OSError, TypeError):
        source = f"The rates of {', '.join(cell.states)} come from a Python function."
    return f"<pre>{_escape(source[:_MAX_CHARACTERS])}{'…' * (len(source) > _MAX_CHARACTERS)}</pre>"


def _parameters(params: Mapping[str, Scalar], meanings: Mapping[str, str]) -> str:
    rows = [("parameter", "value", "meaning")]
    for name, value in itertools.islice(params.items(), _MAX_PARAMETERS):
        is_number = not is_traced(value) and np.ndim(value) == 0 and np.isrealobj(value)
        shown = f"{value:.6g}" if is_number else _escape(str(value)[:60])
        rows.append((f"<code>{_escape(name)}</code>", shown, _escape(meanings.get(name, ""))))
    table = "".join(
        "<tr>" + "".join(f"<{tag} {_LEFT}>{c}</{tag}>" for c in row[: 2 + bool(meanings)]) + "</tr>"
        for tag, row in zip(["th", *["td"] * len(rows)], rows, strict=False)
    )
    more = _more(len(params) - _MAX_PARAMETERS, "parameter")
    return f"<table>{table}</table>{more}" if params else ""
