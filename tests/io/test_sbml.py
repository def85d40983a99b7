import math
import sys

import libsbml
import numpy as np
import pytest

import jaxfilter as jf


def make(element, **values):
    for name, value in values.items():
        parsed = libsbml.parseL3Formula(value) if name == "Math" else value
        assert getattr(element, f"set{name}")(parsed) == libsbml.LIBSBML_OPERATION_SUCCESS
    return element


def cell(level=(3, 1)):
    """Source -> A (a concentration), 2 A -> B (an amount), with one of each kind of rule."""
    document = libsbml.SBMLDocument(*level)
    model = make(document.createModel(), Id="cell")
    make(model.createFunctionDefinition(), Id="saturate", Math="lambda(k, A, k/(A + k))")
    make(model.createCompartment(), Id="V", Size=2.0, Constant=True)
    for name, amount, is_amount, is_boundary in (
        ("Source", 6, False, True),
        ("A", 1, False, False),
        ("B", 5, True, False),
    ):
        make(
            model.createSpecies(),
            Id=name,
            Compartment="V",
            InitialAmount=amount,
            HasOnlySubstanceUnits=is_amount,
            BoundaryCondition=is_boundary,
            Constant=False,
        )
    for name, value in (("k", 0.7), ("double", 0), ("total", 0), ("w", 1), ("outside", 1)):
        make(model.createParameter(), Id=name, Value=value, Constant=name not in ("total", "w"))
    make(model.createInitialAssignment(), Symbol="double", Math="2*k")
    make(model.createInitialAssignment(), Symbol="w", Math="A + B")
    make(model.createAssignmentRule(), Variable="total", Math="A*V + 2*B")
    make(
        model.createRateRule(),
        Variable="w",
        Math="piecewise(total, A > 1 && !(B > 9), -1) - w - (k - w)/root(3, 8) + log10(100) - 2^-1",
    )
    reactions = (
        ("make", "Source", 1, "A", "V*Source*outside*saturate(B, k)"),
        ("pair", "A", 2, "B", "k*A^2 - double*B"),
    )
    for name, reactant, count, product, formula in reactions:
        reaction = make(model.createReaction(), Id=name, Reversible=True, Fast=False)
        for reference, species, number in (
            (reaction.createReactant(), reactant, count),
            (reaction.createProduct(), product, 1),
        ):
            make(
                reference,
                Species=species,
                Stoichiometry=number,
                **({"Constant": True} if level[0] == 3 else {}),
            )
        law = make(reaction.createKineticLaw(), Math=formula)
    make(law.createLocalParameter() if level[0] == 3 else law.createParameter(), Id="k", Value=3.0)
    return document


@pytest.fixture
def load(tmp_path):
    def read(document, **options):
        (tmp_path / "m.xml").write_text(
            document if isinstance(document, str) else libsbml.writeSBMLToString(document)
        )
        return (
            jf.load_sbml(tmp_path / "m.xml", **options)
            if options
            else jf.load_model(tmp_path / "m.xml")
        )

    return read


def rates(model, *state, arriving=()):
    return np.asarray(model._cell.rates(np.array(state, float), arriving, model._values))


@pytest.mark.parametrize("level", [(2, 4), (3, 1)])
def test_the_right_hand_side(load, level):
    model = load(cell(level))
    assert model.start == {"A": 0.5, "B": 5, "w": 5.5}
    for a, b, w, k in ((2.0, 3.0, 0.3, 0.7), (0.5, 1.0, 2.0, 1.1)):
        made, paired = 2 * 3 * b / (k + b), 3 * a**2 - 2 * k * b
        ruled = (2 * a + 2 * b if a > 1 else -1) - w - (k - w) / 2 + 1.5
        np.testing.assert_allclose(
            rates(model.with_params(k=k), a, b, w), [(made - 2 * paired) / 2, paired, ruled]
        )


def test_coupling_and_saving(load, tmp_path):
    model = load(cell(), diffusion={"A": 0.4}, contact={"outside": "B"})
    assert model.signals == {"laplacian(A)": "laplacian", "neighbor_mean(B)": "neighbor_mean"}
    change = rates(model, 2, 3, 1, arriving=(10.0, 2.0)) - rates(load(cell()), 2, 3, 1)
    np.testing.assert_allclose(change, [0.4 * 10 + 3 * 3 / 3.7, 0, 0], atol=1e-13)
    jf.save_model(model, tmp_path / "m.toml")
    assert jf.load_model(tmp_path / "m.toml") == model


def test_a_growing_compartment_dilutes(load):
    document = cell()
    make(document.getModel().getCompartment("V"), Constant=False)
    make(document.getModel().createRateRule(), Variable="V", Math="0.1*V")
    model = load(document)
    state = {"Source": 3.0, "A": 2.0, "B": 3.0, "w": 1.0, "V": 2.0}
    found = dict(
        zip(model.states, rates(model, *(state[name] for name in model.states)), strict=True)
    )
    assert (found["Source"], found["A"]) == pytest.approx(
        (-0.3, rates(load(cell()), 2, 3, 1)[0] - 0.2)
    )


def test_functions_and_constants(load):
    document = cell()
    make(
        document.getModel().getRule("w"),
        Math=(
            "sec(1) + arctan(2) + ceil(1.2) + abs(-pi) + ln(exponentiale) + log(2, 8) + "
            "xor(true, true) + 1e-3"
        ),
    )
    assert rates(load(document), 1, 1, 1)[2] == pytest.approx(
        1 / math.cos(1) + math.atan(2) + 2 + math.pi + 4.001
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: make(m.getRule("w"), Math="delay(A, 1)"), "a delay in the rule for w"),
        (lambda m: make(m.getRule("w"), Math="sin(time)"), "explicit time"),
        (lambda m: make(m.createAlgebraicRule(), Math="A - 1"), "algebraic rules"),
        (
            lambda m: make(make(m.createEvent(), Id="dose").createTrigger(), Math="A > 1"),
            r"events \(dose\)",
        ),
        (
            lambda m: make(m.getFunctionDefinition(0), Math="lambda(a, b, saturate(a, b))"),
            "without end",
        ),
        (lambda m: m.getParameter("k").unsetValue(), "k has no initial value"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(load, change, message):
    document = cell((2, 4))
    change(document.getModel())
    with pytest.raises(jf.JaxfilterError, match=message):
        load(document)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE sbml [<!ENTITY a "b">]><sbml>&a;</sbml>', "entities are never expanded"),
        ("<a>" * 999 + "</a>" * 999, "nested deeper"),
        ("<sbml><model>", "Not valid XML"),
        ("<html/>", "Not valid SBML"),
    ],
    ids=["entity", "nesting", "cut short", "other"],
)
def test_bad_xml(load, text, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        load(text)


def test_without_libsbml_the_message_says_what_to_install(load, monkeypatch):
    text = libsbml.writeSBMLToString(cell())
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(jf.JaxfilterError, match="pip install python-libsbml"):
        load(text)
