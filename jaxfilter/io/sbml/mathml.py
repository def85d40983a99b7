"""Translate libSBML's MathML syntax trees into the expression syntax of model files."""

import itertools
import math
from collections.abc import Mapping

import libsbml

from jaxfilter.cell.parser import NAME, UNARY
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.sbml.model import SbmlModel
from jaxfilter.validation import limits

_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {f"{name}h": f"{other}h" for name, other in _RECIPROCALS.items()}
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
# Operator precedence, lowest first, so that brackets are written only where they are needed.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)

_MOST_NESTED_CALLS = 16  # of function definitions; more are taken for endless recursion

Piece = tuple[str, int]  # an expression's text, and the precedence of its outermost operator


def number(value: float) -> str:
    """Return the shortest text that reads back as `value`."""
    return repr(value).removesuffix(".0")


def _bracketed(piece: Piece, level: int) -> str:
    """Return an expression's text, in brackets if its precedence is below `level`."""
    return piece[0] if piece[1] >= level else f"({piece[0]})"


def expression(
    node: libsbml.ASTNode | None,
    model: libsbml.Model,
    system: SbmlModel,
    where: str,
    renamed: Mapping[str, str] | None = None,
) -> str:
    """Return `node` as an expression, with the model's function definitions inlined.

    `where` names the formula in error messages, and `renamed` maps local names to global ones.
    """
    if node is None:
        raise JaxfilterError(f"There is no formula for {where}.")
    names = {old: (new, _ATOM) for old, new in (renamed or {}).items()}
    return _MathTranslator(model, system, where).translate(node, names, 0)[0]


class _MathTranslator:
    """A recursive translator of one formula, which counts the nodes visited to bound its work."""

    def __init__(self, model: libsbml.Model, system: SbmlModel, where: str) -> None:
        self.model, self.system, self.where, self.visited = model, system, where, 0

    def translate(self, node: libsbml.ASTNode, names: Mapping[str, Piece], calls: int) -> Piece:
        """Translate a node. `names` binds arguments, and `calls` is the depth of inlined calls."""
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
        args = [self.translate(child, names, calls) for child in _operands(node)]
        length = max(self.visited, sum(len(text) for text, _ in args))
        if length > limits.EXPRESSION_LENGTH or calls > _MOST_NESTED_CALLS:
            raise JaxfilterError(
                f"Written out, {self.where} is too long or its functions call each other "
                "without end."
            )
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            return self.rate_of(args)
        url = node.getDefinitionURLString()
        if url and kind != libsbml.AST_FUNCTION and node.isCSymbolFunction():
            raise JaxfilterError(f"The symbol {url} in {self.where} is not supported.")
        if kind != libsbml.AST_FUNCTION:
            name = "power" if kind == libsbml.AST_FUNCTION_POWER else node.getOperatorName()
            return self.operator(name or node.getName(), args)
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
        return self.translate(definition.getBody(), bound, calls + 1)

    def rate_of(self, args: list[Piece]) -> Piece:
        """Translate rateOf(x) into the name of a readout, which is later defined as dx/dt."""
        if len(args) != 1 or not NAME.fullmatch(name := args[0][0]) or name == self.system.clock:
            raise JaxfilterError(f"rateOf in {self.where} must be given the name of one quantity.")
        if name not in self.system.rates_of:
            self.system.rates_of[name] = self.system.new_name(f"rate_of_{name}")
        return self.system.rates_of[name], _ATOM

    def operator(self, name: str, args: list[Piece]) -> Piece:
        """Translate a built-in MathML operator or function, given its translated arguments."""
        texts = [text for text, _ in args]
        if len(args) not in _ARITIES.get(name, (len(args) if name in _VARIADIC else 1,)):
            raise JaxfilterError(
                f"{name} in {self.where} is not supported with {len(args)} argument(s)."
            )
        if name == "plus":
            return " + ".join(texts) or "0", _SUM
        if name == "minus":
            prefix = f"{texts[0]} - " if len(args) > 1 else "-"
            return prefix + _bracketed(args[-1], _PRODUCT), _SUM
        if name == "times":
            return "*".join(_bracketed(arg, _PRODUCT) for arg in args) or "1", _PRODUCT
        if name == "divide":
            return f"{_bracketed(args[0], _PRODUCT)}/{_bracketed(args[1], _POWER)}", _PRODUCT
        if name == "power":
            return f"{_bracketed(args[0], _ATOM)}^{_bracketed(args[1], _ATOM)}", _POWER
        if name == "root":
            if len(args) == 1 or texts[0] == "2":
                return f"sqrt({texts[-1]})", _ATOM
            return f"{_bracketed(args[1], _ATOM)}^(1/{_bracketed(args[0], _ATOM)})", _POWER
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
            ratio = self.operator("divide", args)[0]
            whole = f"sign({ratio})*floor(abs({ratio}))"
            rest = f"{texts[0]} - {_bracketed(args[1], _PRODUCT)}*{whole}"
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
            return f"a{_RECIPROCALS[name[3:]]}(1/{_bracketed(args[0], _POWER)})", _ATOM
        if (plain := {"ceiling": "ceil"}.get(name, name.replace("arc", "a"))) in UNARY:
            return f"{plain}({texts[0]})", _ATOM
        raise JaxfilterError(
            f"The function {name} in {self.where} is not supported. Write it out in simpler terms."
        )


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """Return a node's operands, flattening the sums and products that libSBML nests leftwards."""
    operands: list[libsbml.ASTNode] = []
    kind = node.getType()
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        is_nested = children and children[0].getType() == kind
        if kind not in (libsbml.AST_PLUS, libsbml.AST_TIMES) or not is_nested:
            return children + operands
        node, operands = children[0], children[1:] + operands
