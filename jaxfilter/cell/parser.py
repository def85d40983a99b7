"""A recursive-descent parser for the expressions of a model file. Nothing is passed to `eval`."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple, NoReturn

from jaxfilter.errors import JaxfilterError, match_name
from jaxfilter.validation import limits

DERIVATIVES = ("ddx", "ddy", "ddz")
COUPLINGS = ("laplacian", "neighbor_mean", *DERIVATIVES)
FLUX = "flux"  # div(a*grad(w)), as a node of w and a
SIGNALS = (*COUPLINGS, FLUX)
COMPARISONS = ("<=", ">=", "==", "!=", "<", ">")
UNARY = (
    *("exp", "log", "ln", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
# None stands for two or more arguments.
ARITY: dict[str, int | None] = {
    **dict.fromkeys((*UNARY, *COUPLINGS, "div", "grad"), 1),
    **{"pow": 2, "min": None, "max": None, "hill": 3, "hill_repression": 3, "where": 3},
}

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<symbol>\*\*|[<>=!]=|\S))"
)
# Minus signs, times signs and dots, as word processors write them.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5", "--***")


class Node(NamedTuple):
    """A node of an expression tree.

    `op` is "number", "name", "sum", "product", "neg", "over", "flux", a comparison or a function's
    name. "over" marks a factor of a product as a divisor.
    """

    op: str
    args: tuple["Node", ...] = ()
    text: str = ""  # the number, the name, or the source of a call's arguments

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all its descendants, parents first."""
        yield self
        for arg in self.args:
            yield from arg.walk()


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(text: str, where: str) -> Node:
    """Parse `text` into a tree. `where` names it in errors, as in "the equation for u"."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise JaxfilterError(
            f"There are {len(text):,} characters in {where}; the limit is "
            f"{limits.EXPRESSION_LENGTH:,}. Name some of its parts under [readouts]."
        )
    parser = _Parser(text.translate(_TYPOGRAPHY), where)
    tree = parser.comparison()
    if parser.next.kind != "end":
        parser.unexpected("an operator")
    return tree


def with_names_for_numbers(text: str, names: Mapping[float, str]) -> str:
    """Replace literals by the given names, in parentheses so as to be valid in a reaction too."""

    def renamed(token: re.Match) -> str:
        name = token["number"] and names.get(float(token["number"]))
        return f" ({name})" if name else token[0]

    return _TOKEN.sub(renamed, text.translate(_TYPOGRAPHY))


class _Parser:
    """A parser with one method for each level of precedence, from `comparison` down to `atom`.

    Sums and products are flat, so only nesting uses the stack.
    """

    def __init__(self, text: str, where: str) -> None:
        self.text, self.where, self.depth, self.index = text, where, 0, 0
        self.tokens = [
            _Token(kind, match[kind], match.start(kind))
            for match in _TOKEN.finditer(text.rstrip())
            if (kind := match.lastgroup)
        ]
        self.tokens.append(_Token("end", "", len(text.rstrip())))

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def take(self, *symbols: str) -> str | None:
        """Consume and return the next token if it is one of `symbols`, and else return None."""
        if self.next.kind != "symbol" or self.next.text not in symbols:
            return None
        self.index += 1
        return self.tokens[self.index - 1].text

    def fail(self, problem: str, position: int) -> NoReturn:
        """Raise a syntax error that points at `position`."""
        first = max(0, position - 60)
        shown = re.sub(r"\s", " ", self.text[first : position + 30])
        raise JaxfilterError(
            f"Syntax error in {self.where}, at position {position + 1}: {problem}.\n"
            f"    {shown}\n    {' ' * (position - first)}^"
        )

    def unexpected(self, wanted: str) -> NoReturn:
        found = "the end" if self.next.kind == "end" else repr(self.next.text)
        hint = ""
        if self.next.kind in ("name", "number") or self.next.text == "(":
            hint = " (write * to multiply)"
        elif self.next.text == ",":
            hint = " (write decimals with a point)"
        self.fail(f"expected {wanted}, found {found}{hint}", self.next.position)

    def comparison(self) -> Node:
        left = self.sum()
        symbol = self.take(*COMPARISONS)
        return Node(symbol, (left, self.sum())) if symbol else left

    def sum(self) -> Node:
        terms = [self.product()]
        while symbol := self.take("+", "-"):
            terms.append(self.product() if symbol == "+" else Node("neg", (self.product(),)))
        return Node("sum", tuple(terms)) if len(terms) > 1 else terms[0]

    def product(self) -> Node:
        factors = [self.signed()]
        while symbol := self.take("*", "/"):
            factors.append(self.signed() if symbol == "*" else Node("over", (self.signed(),)))
        return Node("product", tuple(factors)) if len(factors) > 1 else factors[0]

    def signed(self) -> Node:
        """Parse unary signs and powers. Powers bind tighter, and associate to the right."""
        self.depth += 1
        if self.depth > limits.EXPRESSION_NESTING:
            self.fail(
                f"nested deeper than the limit of {limits.EXPRESSION_NESTING}; "
                "name some of its parts under [readouts]",
                self.next.position,
            )
        if symbol := self.take("+", "-"):
            tree = self.signed() if symbol == "+" else Node("neg", (self.signed(),))
        else:
            tree = self.atom()
            if self.take("^", "**"):
                tree = Node("pow", (tree, self.signed()))
        self.depth -= 1
        return tree

    def atom(self) -> Node:
        token = self.next
        if self.take("("):
            tree = self.comparison()
            self.close()
            return tree
        if token.kind not in ("number", "name"):
            self.unexpected("a number, a name or '('")
        self.index += 1
        if token.kind == "number" and not math.isfinite(float(token.text)):
            self.fail("this number is too large", token.position)
        if token.kind == "name" and self.take("("):
            return self.call(token)
        return Node(token.kind, text=token.text)

    def call(self, token: _Token) -> Node:
        place = f" in {self.where}, at position {token.position + 1}"
        name = match_name(token.text, ARITY, "function", place)
        first = self.next.position
        args = [self.comparison()]
        while self.take(","):
            args.append(self.comparison())
        source = self.text[first : self.next.position]
        self.close()
        arity = ARITY[name]
        if len(args) != (arity or max(len(args), 2)):
            wanted = arity or "two or more"
            self.fail(f"{name} takes {wanted} argument(s), not {len(args)}", token.position)
        return Node(name, tuple(args), "".join(source.split()) * (name in (*COUPLINGS, "div")))

    def close(self) -> None:
        if not self.take(")"):
            self.unexpected("')'")
