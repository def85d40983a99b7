"""A start that is an expression of parameters, and so a total that can be varied."""

import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.errors import InputWarning
from jaxfilter.io.models import model_text, parse_model
from tests import reference

EXCHANGE = reference.model(
    {"A": "B - k*A + laplacian(A)", "B": "k*A - B"},
    {"total": 3, "k": 2},
    {"tenth": "total/10"},
    {"A": "tenth", "B": "total - A"},
)
RING = jf.ring(4)


def bound(model):
    return jf.analyze(model, RING).steady_state["B"]


def test_the_total_follows_its_parameter():
    assert EXCHANGE.with_params(total=6).start == pytest.approx({"A": 0.6, "B": 5.4})
    assert bound(EXCHANGE.with_params(total=6)) == pytest.approx(4)
    assert EXCHANGE.with_start(A=1).start == {"A": 1, "B": 2}
    assert jax.grad(bound)(EXCHANGE).params["total"] == pytest.approx(2 / 3)
    (only,) = jf.steady_states(EXCHANGE, RING)
    assert bound(only.model.with_params(total=6)) == pytest.approx(4)
    with pytest.warns(InputWarning, match="leaves the total alone"):
        jf.analyze(EXCHANGE, RING).gain("B", "total")


@pytest.mark.parametrize("on_gpu", [False, True])
def test_a_sweep_of_the_total(on_gpu, request):
    if on_gpu:
        request.getfixturevalue("as_if_on_gpu")
    totals, rates = np.array([1.0, 2, 5]), np.array([1.0, 3])
    found = jf.sweep(EXCHANGE, RING, {"total": totals, "k": rates}, measures=["steady_state"])
    np.testing.assert_allclose(
        found.steady_state.sel(state="B"), np.outer(totals, rates / (1 + rates))
    )


def test_a_fit_of_the_total():
    target = jf.Target(lambda filt: filt.steady_state["B"], 5.0)
    found = jf.fit(EXCHANGE, RING, target, free={"total": (1, 20)})
    assert found.params["total"] == pytest.approx(7.5, 1e-3), found


@pytest.mark.slow
def test_an_onset_in_the_total():
    """An epidemic invades a closed population once that is larger than g/b."""
    model = reference.model(
        {"S": "g*I - b*S*I + laplacian(S)", "I": "b*S*I - g*I + laplacian(I)"},
        {"N": 1, "b": 0.5, "g": 2},
        start={"S": "N", "I": 0},
    )
    onset = jf.onset(model, RING, "N", (1, 10))
    assert onset.value == pytest.approx(4)
    with pytest.warns(InputWarning, match="too far past the onset"):
        assert onset.amplitude("I", 4.01) == pytest.approx(0.01)
    slope = jax.grad(lambda g: jf.onset(model.with_params(g=g), RING, "N", (1, 10)).value)(2.0)
    assert slope == pytest.approx(2)


def test_the_file_keeps_the_expressions():
    text = model_text(EXCHANGE)
    assert text.startswith("format = 3") and parse_model(text, "") == EXCHANGE
    assert model_text(EXCHANGE.with_start(A=1, B=2)).startswith("format = 1")


def test_an_initial_assignment_of_sbml(tmp_path):
    libsbml = pytest.importorskip("libsbml")
    model = (document := libsbml.SBMLDocument(2, 4)).createModel()
    for name, value in {"total": 3, "A": 0, "B": 0}.items():
        (p := model.createParameter()).setId(name), p.setValue(value), p.setConstant(bool(value))
    for name, rate in {"A": "B - 2*A", "B": "2*A - B"}.items():
        (rule := model.createRateRule()).setVariable(name), rule.setFormula(rate)
    (first := model.createInitialAssignment()).setSymbol("A")
    first.setMath(libsbml.parseL3Formula("total"))
    libsbml.writeSBMLToFile(document, str(tmp_path / "total.xml"))
    assert bound(jf.load_sbml(tmp_path / "total.xml").with_params(total=6)) == pytest.approx(4)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("totl", "Did you mean 'total'"),
        ("B", "defined by each other"),
        ("laplacian(k)", "reads other cells"),
        ("log(k - 2)", "start of A, log.* is -inf"),
    ],
)
def test_bad_starts(start, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        EXCHANGE.with_start(A=start)
