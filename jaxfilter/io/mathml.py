"""libSBML's syntax trees as the expressions of a model file."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import libsbml

from jaxfilter import limits
from jaxfilter.cell.parser import UNARY
from jaxfilter.errors import JaxfilterError

_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
_CONSTANTS = {"pi": math.pi, "exponentiale": math.e, "true": 1.0, "false": 0.0}
# How tightly a piece of text binds, so that brackets are written only where they are needed.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)

Piece = tuple[str, int]


def number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _inside(piece: Piece, level: int) -> str:
    return piece[0] if piece[1] >= level else f"({piece[0]})"


def expression(node: Any, model: Any, where: str, renamed: Mapping[str, str] | None = None) -> str:
    """The text of `node`, with the model's function definitions written out."""
    if node is None:
        raise JaxfilterError(f"There is no formula for {where}.")
    names = {old: (new, _ATOM) for old, new in (renamed or {}).items()}
    return _Writer(model, where).write(node, names, 0)[0]


class _Writer:
    def __init__(self, model: Any, where: str) -> None:
        self.model, self.where, self.visited = model, where, 0

    def write(self, node: Any, names: Mapping[str, Piece], calls: int) -> Piece:
        self.visited += 1
        kind = node.getType()
        if kind == libsbml.AST_NAME_TIME:
            raise JaxfilterError(
                f"There is explicit time in {self.where}, so there is no steady state to "
                "filter about."
            )
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise JaxfilterError(
                f"There is a delay in {self.where}. Delays are not supported; use a "
                "chain of states."
            )
        if kind == libsbml.AST_NAME:
            return names.get(node.getName(), (node.getName(), _ATOM))
        if node.isNumber() or node.isConstant():
            value = float(_CONSTANTS.get(node.getName(), node.getValue()))
            if not math.isfinite(value):
                raise JaxfilterError(f"There is a number that is not finite in {self.where}.")
            return number(value), _ATOM if value >= 0 else _SUM
        args = [self.write(child, names, calls) for child in _operands(node)]
        if (
            max(self.visited, sum(len(text) for text, _ in args)) > limits.EXPRESSION_LENGTH
            or calls > 16
        ):
            raise JaxfilterError(
                f"Written out, {self.where} is too long or its functions call each other "
                "without end."
            )
        if kind != libsbml.AST_FUNCTION:
            return self.operate(node.getOperatorName() or node.getName(), args)
        definition = self.model.getFunctionDefinition(node.getName())
        if (
            definition is None
            or definition.getBody() is None
            or definition.getNumArguments() != len(args)
        ):
            raise JaxfilterError(
                f"The function {node.getName()} in {self.where} is not defined for {len(args)} "
                "argument(s)."
            )
        bound = {definition.getArgument(i).getName(): arg for i, arg in enumerate(args)}
        return self.write(definition.getBody(), bound, calls + 1)

    def operate(self, name: str, args: list[Piece]) -> Piece:
        texts = [text for text, _ in args]
        if name == "plus":
            return " + ".join(texts) or "0", _SUM
        if name == "minus":
            return (
                f"{texts[0] + ' - ' if len(args) > 1 else '-'}{_inside(args[-1], _PRODUCT)}",
                _SUM,
            )
        if name == "times":
            return "*".join(_inside(arg, _PRODUCT) for arg in args) or "1", _PRODUCT
        if name == "divide":
            return f"{_inside(args[0], _PRODUCT)}/{_inside(args[1], _POWER)}", _PRODUCT
        if name == "power":
            return f"{_inside(args[0], _ATOM)}^{_inside(args[1], _ATOM)}", _POWER
        if name == "root":
            if len(args) == 1 or texts[0] == "2":
                return f"sqrt({texts[-1]})", _ATOM
            return f"{_inside(args[1], _ATOM)}^(1/{_inside(args[0], _ATOM)})", _POWER
        if name == "log":
            return f"log({texts[-1]})/log({texts[0] if len(args) > 1 else 10})", _PRODUCT
        if name == "piecewise":
            # With no "otherwise" the value is undefined, and must not pass for a number.
            result = texts[-1] if len(args) % 2 else "0/0"
            for value, condition in reversed(list(zip(texts[::2], texts[1::2], strict=False))):
                result = f"where({condition}, {value}, {result})"
            return result, _ATOM if len(args) > 1 else _SUM
        if name in _RELATIONS:
            tests = [f"({a} {_RELATIONS[name]} {b})" for a, b in itertools.pairwise(texts)]
            return "*".join(tests), _PRODUCT
        if name in ("and", "or", "xor", "not"):
            truths = " + ".join(f"({text} != 0)" for text in texts) or "0"
            test = {
                "and": f"== {len(args)}",
                "or": "> 0",
                "not": "== 0",
                "xor": f"- 2*floor(({truths})/2)",
            }
            return f"({truths} {test[name]})", _ATOM
        if name in ("min", "max"):
            return f"{name}({', '.join(texts * 2 if len(texts) == 1 else texts)})", _ATOM
        if name in _RECIPROCALS:
            return f"1/{_RECIPROCALS[name]}({texts[0]})", _PRODUCT
        if (plain := {"ceiling": "ceil"}.get(name, name.replace("arc", "a"))) in UNARY:
            return f"{plain}({texts[0]})", _ATOM
        raise JaxfilterError(
            f"The function {name} in {self.where} is not supported. Write it out in simpler terms."
        )


def _operands(node: Any) -> list[Any]:
    """The children; libSBML nests a long sum or product to the left, so that is undone here."""
    operands: list[Any] = []
    kind = node.getType()
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if (
            kind not in (libsbml.AST_PLUS, libsbml.AST_TIMES)
            or not children
            or children[0].getType() != kind
        ):
            return children + operands
        node, operands = children[0], children[1:] + operands
