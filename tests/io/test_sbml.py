"""Importing SBML models."""

import math
import sys

import libsbml
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.cell.model import definition_of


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


def event(model, trigger, changes, name="dose", delay=None):
    made = make(model.createEvent(), Id=name, UseValuesFromTriggerTime=True)
    more = {"InitialValue": False, "Persistent": True} if model.getLevel() > 2 else {}
    make(made.createTrigger(), Math=trigger, **more)
    if delay:
        make(made.createDelay(), Math=delay)
    for variable, formula in changes.items():
        make(made.createEventAssignment(), Variable=variable, Math=formula)


def ruled(rates, values, assigned=None, level=(3, 2)):
    """A model of parameters and rules alone."""
    document = libsbml.SBMLDocument(*level)
    model = make(document.createModel(), Id="ruled")
    for name, value in (dict.fromkeys(assigned or ()) | values).items():
        make(
            model.createParameter(),
            Id=name,
            Constant=False,
            **({} if value is None else {"Value": value}),
        )
    for name, formula in rates.items():
        make(model.createRateRule(), Variable=name, Math=formula)
    for name, formula in (assigned or {}).items():
        make(model.createAssignmentRule(), Variable=name, Math=formula)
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
    return np.asarray(
        definition_of(model).cell.rates(
            np.array(state, float), arriving, definition_of(model).values
        )
    )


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
    state = {"A": 2.0, "B": 3.0, "w": 1.0, "V": 2.0}
    found = dict(
        zip(model.states, rates(model, *(state[name] for name in model.states)), strict=True)
    )
    assert found["A"] == pytest.approx(rates(load(cell()), 2, 3, 1)[0] - 0.2)
    # The boundary species keeps its amount, 6, so in twice the volume it makes as much.
    doubled = rates(model, *((state | {"V": 4.0})[name] for name in model.states))
    assert doubled[model.states.index("A")] + 0.2 == pytest.approx((found["A"] + 0.2) / 2)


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
        (lambda m: make(m.getRule("w"), Math="sin(time)"), "explicit time.*time="),
        (lambda m: event(m, "time > 1", {"k": "1"}), r"timed events \(dose\).*time="),
        (lambda m: make(m.getRule("w"), Math="factorial(3)"), "factorial"),
        (lambda m: make(m.getRule("w"), Math="typo"), "typo is used, but not defined"),
        (lambda m: make(m.createRateRule(), Variable="w", Math="1"), "w has two rules"),
        (lambda m: m.getReaction(0).getProduct(0).setSpecies("Z"), "Z in make is no species"),
        (lambda m: make(m.createAlgebraicRule(), Math="A - 1"), "algebraic rules"),
        (
            lambda m: event(m, "A > 1", {"k": "1"}),
            r"events \(dose\) that its own states trigger",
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


def test_fractional_stoichiometry(load):
    document = cell((2, 4))
    whole = rates(load(document), 2, 3, 1)
    make(document.getModel().getReaction("pair").getProduct(0), Stoichiometry=3, Denominator=4)
    assert 'type="rational"' in libsbml.writeSBMLToString(document)
    assert rates(load(document), 2, 3, 1)[1] == pytest.approx(0.75 * whole[1])


def test_species_keep_their_amount_in_a_compartment_that_a_rule_sets(load):
    document = cell()
    model = document.getModel()
    make(model.getSpecies("Source"), Constant=True)
    make(model.getCompartment("V"), Constant=False)
    make(model.createAssignmentRule(), Variable="V", Math="0.4*B")
    read = load(document, diffusion={"A": 0.5})
    assert read.start == {"A_amount": 1, "B": 5, "w": 5.5}
    # With B = 10 the volume is 4, so an amount of 8 is a concentration of 2.
    change = 6 * 10 / 10.7 - 2 * (3 * 2**2 - 1.4 * 10) + 0.5 * 4 * 7
    assert rates(read, 8, 10, 1, arriving=(7.0,))[0] == pytest.approx(change)


def test_symbols_are_known_by_their_meaning_not_their_label(load):
    formula = "rateOf(x) + rateOf(k) + avogadro/1e23 + rem(-7, 2) + quotient(-7, 2) + arccot(2)"
    text = libsbml.writeSBMLToString(ruled({"x": "k - x", "y": formula}, {"x": 1, "y": 0, "k": 3}))
    text = text.replace("> rateOf <", "> abs <").replace("> avogadro <", "> pi <")
    assert rates(load(text), 0.5, 0)[1] == pytest.approx(2.5 + 6.02214179 - 4 + math.atan(0.5))


def test_what_reaches_no_rate_is_no_obstacle(load):
    values = {"x": 1, "k": 2, "unused": None, "count": 0}
    assigned = {"hours": "time/3600", "late": "delay(x, 1)", "lost": "unused*2", "half": "x/2"}
    document = ruled({"x": "k - x"}, values, assigned)
    event(document.getModel(), "x > 1.5", {"count": "count + 1"})
    text = libsbml.writeSBMLToString(document).replace(
        "<listOfParameters>",
        "<notes><b>no XHTML</b></notes><annotation><a/><a/></annotation>"
        '<layout:listOfLayouts><layout:layout odd="1"/></layout:listOfLayouts><listOfParameters>',
    )
    layout = "http://www.sbml.org/sbml/level3/version1/layout/version1"
    model = load(text.replace("<sbml ", f'<sbml xmlns:layout="{layout}" layout:required="maybe" '))
    assert (model.readouts, model.params) == (("x", "half"), {"k": 2})


@pytest.mark.parametrize(
    ("time", "k", "x"),
    [(0, 1, 0), (5, 1, 5), (6, 3, 8), (100, 3, 8 + 94 * 3 + 10), (1000, 3, 2990 + 10 + 0.5)],
)
def test_the_cell_at_a_time(load, time, k, x):
    """A step, a delayed dose, and a pulse far too short for an integrator to notice."""
    pulse = {"light": "piecewise(500, time >= 700 && time < 700.001, 0)"}
    document = ruled({"x": "k + light"}, {"x": 0, "k": 1}, pulse)
    event(document.getModel(), "time > 5", {"k": "3*k"}, "step")
    event(document.getModel(), "time == 10", {"x": "x + 10"}, "dose")
    model = load(document, time=time)
    assert model.params == {"k": k, "time": time}
    assert model.start["x"] == pytest.approx(x, rel=1e-7)


def test_events_that_repeat_wait_and_dilute(load):
    document = ruled({"x": "0*x"}, {"x": 1, "due": 2})
    event(document.getModel(), "time >= due", {"due": "due + 2"}, "again")
    event(document.getModel(), "time - 2*floor(time/2) >= 1", {"x": "2*x"}, "double", delay="0.5")
    assert [load(document, time=t).start["x"] for t in (1.4, 1.5, 7.2)] == [1, 2, 8]
    document = cell()
    event(document.getModel(), "time >= 0", {"V": "4*V"})
    make(document.getModel().getCompartment("V"), Constant=False)
    model = load(document, time=0)
    assert (model.params["V"], model.start["A_amount"]) == (8, 1)


def test_comp_models_are_flattened(load, tmp_path):
    (tmp_path / "part.xml").write_text(
        libsbml.writeSBMLToString(ruled({"x": "k - x"}, {"x": 1, "k": 2}, level=(3, 1)))
    )
    document = libsbml.SBMLDocument(libsbml.SBMLNamespaces(3, 1, "comp", 1))
    document.setPackageRequired("comp", True)
    outside = document.getPlugin("comp").createExternalModelDefinition()
    make(outside, Id="part", Source="part.xml", ModelRef="ruled")
    parts = make(document.createModel(), Id="pair").getPlugin("comp")
    for name in "ab":
        make(parts.createSubmodel(), Id=name, ModelRef="part")
    model = load(document)
    assert model.states == ("a__x", "b__x") and list(rates(model, 0, 5)) == [2, -3]
    make(outside, Source="m.xml", ModelRef="pair")
    with pytest.raises(jf.JaxfilterError, match="contain each other"):
        load(document)
    make(outside, Source="urn:miriam:biomodels.db:BIOMD0000000001")
    with pytest.raises(jf.JaxfilterError, match="never fetched"):
        load(document)
