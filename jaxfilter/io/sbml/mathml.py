"""libSBML's syntax trees as the expressions of a model file."""

import itertools
import math
from collections.abc import Mapping

import libsbml

from jaxfilter.cell.parser import NAME, UNARY
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.sbml.system import System
from jaxfilter.validation import limits

_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
_CONSTANTS = {
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
}
# The number of arguments, where MathML fixes it; libSBML does not check that when it reads.
_ARITIES = {"minus": (1, 2), "root": (1, 2), "log": (1, 2), "not": (1,)}
_ARITIES |= dict.fromkeys(("divide", "power", "quotient", "rem", "implies", "neq"), (2,))
_VARIADIC = ("plus", "times", "piecewise", "and", "or", "xor", "min", "max", *_RELATIONS)
# How tightly a piece of text binds, so that brackets are written only where they are needed.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)

Piece = tuple[str, int]


def number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _inside(piece: Piece, level: int) -> str:
    return piece[0] if piece[1] >= level else f"({piece[0]})"


def expression(
    node: libsbml.ASTNode | None,
    model: libsbml.Model,
    system: System,
    where: str,
    renamed: Mapping[str, str] | None = None,
) -> str:
    """The text of `node`, with the model's function definitions written out."""
    if node is None:
        raise JaxfilterError(f"There is no formula for {where}.")
    names = {old: (new, _ATOM) for old, new in (renamed or {}).items()}
    return _Writer(model, system, where).write(node, names, 0)[0]


class _Writer:
    def __init__(self, model: libsbml.Model, system: System, where: str) -> None:
        self.model, self.system, self.where, self.visited = model, system, where, 0

    def write(self, node: libsbml.ASTNode, names: Mapping[str, Piece], calls: int) -> Piece:
        self.visited += 1
        kind = node.getType()  # the name of a csymbol is only a label
        if kind == libsbml.AST_NAME_TIME:
            return self.system.clock, _ATOM
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise JaxfilterError(
                f"There is a delay in {self.where}. Delays are not supported; use a "
                "chain of states."
            )
        if kind == libsbml.AST_NAME:
            return names.get(node.getName(), (node.getName(), _ATOM))
        if node.isNumber() or node.isConstant():
            value = float(_CONSTANTS.get(kind, node.getValue()))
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
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            return self.rate_of(args)
        if (
            node.getDefinitionURLString()
            and kind != libsbml.AST_FUNCTION
            and node.isCSymbolFunction()
        ):
            raise JaxfilterError(
                f"The symbol {node.getDefinitionURLString()} in {self.where} is not supported."
            )
        if kind != libsbml.AST_FUNCTION:
            name = "power" if kind == libsbml.AST_FUNCTION_POWER else node.getOperatorName()
            return self.operate(name or node.getName(), args)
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

    def rate_of(self, args: list[Piece]) -> Piece:
        if len(args) != 1 or not NAME.fullmatch(name := args[0][0]) or name == self.system.clock:
            raise JaxfilterError(f"rateOf in {self.where} must be given the name of one quantity.")
        if name not in self.system.rates_of:
            self.system.rates_of[name] = self.system.fresh(f"rate_of_{name}")
        return self.system.rates_of[name], _ATOM

    def operate(self, name: str, args: list[Piece]) -> Piece:
        texts = [text for text, _ in args]
        if len(args) not in _ARITIES.get(name, (len(args) if name in _VARIADIC else 1,)):
            raise JaxfilterError(
                f"{name} in {self.where} is not supported with {len(args)} argument(s)."
            )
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
            return "*".join(tests) or "1", _PRODUCT
        if name == "implies":
            return f"((({texts[0]}) == 0) + (({texts[1]}) != 0) > 0)", _ATOM
        if name in ("quotient", "rem"):
            ratio = self.operate("divide", args)[0]
            whole = f"sign({ratio})*floor(abs({ratio}))"
            rest = f"{texts[0]} - {_inside(args[1], _PRODUCT)}*{whole}"
            return (whole, _PRODUCT) if name == "quotient" else (rest, _SUM)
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
        if name.removeprefix("arc") in _RECIPROCALS:
            return f"a{_RECIPROCALS[name[3:]]}(1/{_inside(args[0], _POWER)})", _ATOM
        if (plain := {"ceiling": "ceil"}.get(name, name.replace("arc", "a"))) in UNARY:
            return f"{plain}({texts[0]})", _ATOM
        raise JaxfilterError(
            f"The function {name} in {self.where} is not supported. Write it out in simpler terms."
        )


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The children; libSBML nests a long sum or product to the left, so that is undone here."""
    operands: list[libsbml.ASTNode] = []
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
