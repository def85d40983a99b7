"""What a model says of itself: its parameters' meanings, and its form in a notebook."""

import re
import sys
import time
import types
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import pytest

import jaxfilter as jf
from jaxfilter.cell import mathml
from jaxfilter.cell.parser import parse
from jaxfilter.io.models import builtin_models, parameter_meanings, parse_model
from jaxfilter.reporting import progress
from jaxfilter.runtime.caching.keys import Description

TEXT = """# About the model
[parameters]  # about the table
a = 1  # supply, <b>$1 $2</b> # each
# the decay
# of u
"k" = 2
# k = 3
c = 0
# far above

d = 0
[equations]
u = "a - k*u + c + d"  # not a parameter's
"""


def flat(markup):
    """Fractions as [above|below], and powers with ^."""

    def read(node):
        parts = [node.text or "", *map(read, node)]
        if node.tag in ("mfrac", "msup"):
            return ("[{}|{}]" if node.tag == "mfrac" else "{}^{{{}}}").format(*parts[1:])
        return "".join(parts).replace("\u2212", "-")

    return read(ElementTree.fromstring(f"<r>{markup}</r>"))


def equations(model):
    return flat("".join(re.findall("<math.*?</math>", model._repr_html_())))


def test_comments_are_meanings_and_change_nothing_else(tmp_path):
    model, bare = parse_model(TEXT, "m"), parse_model(re.sub("#.*", "", TEXT), "m")
    wanted = {"a": "supply, <b>$1 $2</b> # each", "k": "the decay of u"}
    jf.save_model(model.with_params(a=3), tmp_path / "m.toml")
    assert parameter_meanings(jf.load_model(tmp_path / "m.toml")) == wanted
    assert parameter_meanings(parse_model(TEXT.replace("\n", "\r\n"), "m")) == wanted
    assert model == bare and hash(model) == hash(bare) and not parameter_meanings(bare)
    trees = [jax.tree.structure(each) for each in (model, bare)]
    assert trees[0] == trees[1] and Description().of(trees[0]) == Description().of(trees[1])
    assert "&lt;b&gt;<span>$</span>1" in model._repr_html_()


@pytest.mark.parametrize("name", builtin_models())
def test_every_built_in_parameter_has_a_meaning(name):
    model = jf.load_model(name)
    assert list(parameter_meanings(model)) == list(model.params)
    assert equations(model).count("|dt]=") == len(model.states)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("a - (b - c) + -(d + e)*f", "a-(b-c)-(d+e)f"),
        ("a/(b + c)*d/e", "[ad|(b+c)e]"),
        ("a/b*(c + d)", "[a|b](c+d)"),
        ("a/(b/c)", "[a|[b|c]]"),
        ("(a*b)^-2 * (-c)^d^e * 2", "(ab)^{-2}(-c)^{d^{e}}⋅2"),
        ("hill(x, K, 2) + 1e-7*laplacian(u*v)", "[x^{2}|K^{2}+x^{2}]+10^{-7}∇^{2}(uv)"),
        ("lambda*(x < 1)", "λ(x<1)"),
    ],
)
def test_typesetting_keeps_the_meaning(text, shown):
    assert flat(mathml.expression(parse(text, ""))) == shown


def test_python_functions_are_typeset_or_else_quoted():
    def f(x, v, p):
        return {"u": p["a"] / (1 + x["u"] ** 2) - jnp.exp(x["u"]) + v["u"]}

    def loop(x, v, p):
        return {"u": jax.lax.while_loop(lambda u: u < 1, lambda u: 2 * u, x["u"])}

    model = jf.Model(f, states="u", params={"a": 1}, signals={"u": "laplacian"})
    assert equations(model) == "[du|dt]=[a|1+u^{2}]-exp(u)+∇^{2}u"
    assert "while_loop" in jf.Model(loop, states="u")._repr_html_()


def test_a_large_model_is_cut_short():
    lines = ["[parameters]", *(f"k{i} = 1" for i in range(100)), "[equations]"]
    lines += [f'x{i} = "{" + ".join(f"k{j}" for j in range(40))} - x{i}"' for i in range(50)]
    page = parse_model("\n".join(lines), "m")._repr_html_()
    assert "34 more equations" in page and "70 more parameters" in page and len(page) < 50_000


MODEL = parse_model(TEXT, "m")


def rates(x, v, p):
    return x


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.Model({"u": "1 - u"}, states="u"), "f must be a function"),
        (lambda: jf.Model(lambda x: x, states="u"), r"f must take the arguments \(x, v, p\)"),
        (lambda: jf.Model(rates, states=2), "states must hold names"),
        (lambda: jf.Model(rates, states="u", params=[1.0]), "params must be a dict"),
        (lambda: jf.Model(rates, states="u", signals="u"), "signals must be a dict"),
        (lambda: jf.Model(rates, states="u", name=None), "name must be text"),
        (lambda: MODEL.with_params("a=2"), "must be a dict"),
        (lambda: MODEL.with_start([1.0]), "must be a dict"),
        (lambda: jf.load_model(MODEL), "name or a file's path, not Model"),
        (lambda: jf.load_model(TEXT), "several lines"),
        (lambda: jf.save_model("m.toml", MODEL), "Expected a model"),
        (lambda: jf.save_model(MODEL, None), "a file's path"),
    ],
)
def test_wrong_arguments(call, words):
    with pytest.raises(jf.JaxfilterError, match=words):
        call()


def test_antimony_is_named_and_broken_toml_is_not(tmp_path):
    for text, words in (
        ("model m()\n  X = 0\nend\n", "Antimony.*SBML"),
        ("J0: -> X; k\nk = 2\n", "Antimony.*SBML"),
        ("[reactions]\nmake: -> X; 2\n", "Not valid TOML"),
    ):
        (tmp_path / "m.txt").write_text(text)
        with pytest.raises(jf.JaxfilterError, match=words):
            jf.load_model(tmp_path / "m.txt")


def test_sbml_names_are_meanings_and_a_stray_layout_attribute_is_no_flaw(tmp_path):
    pytest.importorskip("libsbml")
    (tmp_path / "m.xml").write_text(
        '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4" '
        'xmlns:l="http://projects.eml.org/bcb/sbml/level2" l:required="false"><model>'
        '<listOfParameters><parameter id="y" value="0" constant="false"/>'
        '<parameter id="s" name="supply" value="3"/></listOfParameters><listOfRules>'
        '<rateRule variable="y"><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>s</ci></math>'
        "</rateRule></listOfRules></model></sbml>"
    )
    assert parameter_meanings(jf.load_model(tmp_path / "m.xml")) == {"s": "supply"}


def test_a_notebook_shows_the_progress_of_slow_jobs(monkeypatch):
    shown = []

    def display(content, **_):
        shown.append(content["text/html"])
        return types.SimpleNamespace(update=display)

    shell = types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    for wait, wanted in ((60, None), (0, False)):
        monkeypatch.setattr(progress, "_SHOW_AFTER", wait)
        with progress.progress_bar("fit", "steps", 4, wanted) as advance:
            advance(4)
    assert not shown
    with progress.progress_bar("fit", "steps", 4, None) as advance:
        deadline = time.monotonic() + 30
        while not shown and time.monotonic() < deadline:
            time.sleep(0.01)
        advance(3)
    assert "compiling" in shown[0] and '<progress value="3" max="4">' in shown[-1]
