"""Rendering of expression trees as presentation MathML, which browsers typeset natively."""

import html
import re
import unicodedata

from jaxfilter.cell.parser import COMPARISONS, DERIVATIVES, FLUX, Node

_MINUS = "\u2212"
_SIGNS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
# As the base of a power, these need parentheses.
_COMPOUND_BASES = ("product", "pow", "laplacian", "hill", "hill_repression", *DERIVATIVES)
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi"
    "|psi|omega"
)


def _tag(name: str, *parts: str) -> str:
    return f"<{name}>{''.join(parts)}</{name}>"


def _operator(text: str) -> str:
    return _tag("mo", html.escape(text))


def _enclosed(inner: str, ends: str = "()") -> str:
    return _tag("mrow", _operator(ends[0]), inner, _operator(ends[1]))


def _atom(text: str) -> str:
    """Render a name, with a spelled-out Greek letter as that letter."""
    if _GREEK.fullmatch(text):
        text = unicodedata.lookup(f"greek small letter {text.replace('lambda', 'lamda')}")
    return _tag("mn" if text.isdecimal() else "mi", html.escape(text))


def symbol(name: str) -> str:
    """Render a name, with whatever follows its first underscore as a subscript."""
    stem, _, index = name.partition("_")
    return _tag("msub", _atom(stem), _atom(index)) if stem and index else _atom(name)


def number(value: float) -> str:
    """Render a number to six digits, in scientific notation if it is large or small."""
    factor, _, power = f"{value:.6g}".partition("e")
    digits = _tag("mn", factor.replace("-", _MINUS))
    if not power:
        return digits
    scale = _tag("msup", _tag("mn", "10"), _tag("mn", str(int(power)).replace("-", _MINUS)))
    return scale if factor == "1" else _tag("mrow", digits, _operator("×"), scale)


def derivative(name: str) -> str:
    """Render the time derivative of a state."""
    d = '<mi mathvariant="normal">d</mi>'
    return _tag("mfrac", _tag("mrow", d, symbol(name)), _tag("mrow", d, _atom("t")))


def terms(tree: Node) -> list[str]:
    """Render each term of a sum with its sign, so that a line can break between them."""
    written: list[str] = []
    for is_negative, term in _signed(tree, False):
        form = "infix" if written else "prefix"
        sign = f'<mo form="{form}">{_MINUS if is_negative else "+"}</mo>'
        body = _operand(term) if term.op in COMPARISONS and term is not tree else expression(term)
        written.append(sign * bool(written or is_negative) + body)
    return written


def _signed(tree: Node, is_negative: bool) -> list[tuple[bool, Node]]:
    """Flatten a sum into pairs of (whether it is subtracted, term)."""
    if tree.op == "sum" and not is_negative:
        return [term for arg in tree.args for term in _signed(arg, False)]
    if tree.op == "neg":
        return _signed(tree.args[0], not is_negative)
    if tree.op == "product" and tree.args[0].op == "neg":
        return _signed(Node("product", (*tree.args[0].args, *tree.args[1:])), not is_negative)
    return [(is_negative, Node("product", (tree,)) if tree.op == "sum" else tree)]


def _operand(tree: Node, *also: str) -> str:
    """Render a tree, in parentheses if it binds less tightly than a product or is in `also`."""
    is_loose = tree.op in ("sum", "neg", *COMPARISONS, *also)
    return _enclosed(expression(tree)) if is_loose else expression(tree)


def _factors(tree: Node) -> list[Node]:
    return [f for arg in tree.args for f in _factors(arg)] if tree.op == "product" else [tree]


def _product(factors: list[Node], *, bare: bool = False) -> str:
    """Render a product. With `bare`, a single factor gets no parentheses."""
    factors = [factor for factor in factors if factor != Node("number", text="1")]
    if bare and len(factors) == 1:
        return expression(factors[0])
    parts = [_operand(factors[0])] if factors else [number(1)]
    for factor in factors[1:]:
        base = factor.args[0] if factor.op == "pow" else factor
        parts += [_operator("⋅") if base.op == "number" else '<mspace width="0.2em"></mspace>']
        parts += [_operand(factor)]
    return _tag("mrow", *parts)


def expression(tree: Node) -> str:
    """Render any expression tree."""
    op, args = tree.op, tree.args
    if not args:
        return number(float(tree.text)) if op == "number" else symbol(tree.text)
    if op in ("sum", "neg"):
        return _tag("mrow", *terms(tree))
    if op in ("product", "over"):
        factors = _factors(tree)
        if not any(factor.op == "over" for factor in factors):
            return _product(factors)
        # What follows the last divisor stands beside the fraction.
        end = max(i for i, factor in enumerate(factors) if factor.op == "over") + 1
        numerator = [factor for factor in factors[:end] if factor.op != "over"]
        denominator = [factor.args[0] for factor in factors[:end] if factor.op == "over"]
        fraction = _tag("mfrac", _product(numerator, bare=True), _product(denominator, bare=True))
        return _tag("mrow", fraction, _product(factors[end:]) if factors[end:] else "")
    if op == "pow":
        base = _operand(args[0], *_COMPOUND_BASES)
        return _tag("msup", base, expression(args[1]))
    if op in ("hill", "hill_repression"):
        x, k = (Node("pow", (arg, args[2])) for arg in args[:2])
        return _tag("mfrac", expression(x if op == "hill" else k), expression(Node("sum", (k, x))))
    if op in COMPARISONS:
        return _tag("mrow", expression(args[0]), _operator(_SIGNS.get(op, op)), expression(args[1]))
    return _function(op, args)


def _function(op: str, args: tuple[Node, ...]) -> str:
    """Render a function call or a spatial operator."""
    nabla = '<mi mathvariant="normal">∇</mi>'
    if op == FLUX:
        return _function("div", (Node("product", (args[1], Node("grad", args[:1]))),))
    prefixes = {
        "laplacian": _tag("msup", nabla, number(2)),
        "grad": nabla,
        "div": nabla + _operator("⋅"),
        **{name: _tag("msub", _atom("∂"), _atom(name[-1])) for name in DERIVATIVES},
    }
    if op in prefixes:
        return _tag("mrow", prefixes[op], _operand(args[0], "product"))
    listed = _operator(",").join(map(expression, args))
    if op == "sqrt":
        return _tag("msqrt", listed)
    if op in ("neighbor_mean", "abs"):
        return _enclosed(listed, "||" if op == "abs" else "⟨⟩")
    return _tag("mrow", _tag("mi", html.escape(op)), _enclosed(listed))
