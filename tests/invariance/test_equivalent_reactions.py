"""A reaction makes the same noise however it is written. Each set is in detailed balance, so its
numbers of molecules are Poisson."""

import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.errors import InputWarning
from jaxfilter.io.models import parse_model

libsbml = pytest.importorskip("libsbml")
NOISE = [jf.Molecular(500.0)]
# Reactants, products, and the rate in each direction. X rests at f/b.
SCHEMES = {
    "exchange": ("", "X", "f", "b*X"),
    "autocatalysis": ("X", "X + X", "f*X", "b*X^2"),
    "trimolecular": ("X + X", "X + X + X", "f*X^2", "b*X^3"),
}


def spellings(left, right, forward, backward):
    return [
        [f"{left} -> {right}; {forward}", f"{right} -> {left}; {backward}"],
        [f"{left} <-> {right}; {forward}; {backward}"],
        [f"{left} <-> {right}; {forward} - {backward}"],
        [f"{left} -> {right}; {forward} - {backward}"],
        [f"{right} -> {left}; {backward} - {forward}"],
        [f"{left} -> {right}; -2*({backward} - {forward})/2"],
    ]


def from_text(reactions):
    lines = "\n".join(f'r{i} = "{text}"' for i, text in enumerate(reactions))
    return parse_model(
        f'[parameters]\nf = 2.0\nb = 1.0\n[reactions]\n{lines}\n[diffusion]\nX = "1"', ""
    )


def from_sbml(path, scheme, is_reversible, factor=None):
    left, right, forward, backward = scheme
    model = (document := libsbml.SBMLDocument(3, 2)).createModel()
    (cell := model.createCompartment()).setId("cell"), cell.setSize(3), cell.setConstant(True)
    for name, value in {"f": 2, "b": 1, "factor": factor or 1}.items():
        (p := model.createParameter()).setId(name), p.setValue(value), p.setConstant(True)
    (x := model.createSpecies()).setId("X"), x.setCompartment("cell"), x.setInitialConcentration(1)
    x.setHasOnlySubstanceUnits(False), x.setBoundaryCondition(False), x.setConstant(False)
    if factor:
        x.setConversionFactor("factor")
    (reaction := model.createReaction()).setId("r"), reaction.setReversible(is_reversible)
    for side, create in ((left, reaction.createReactant), (right, reaction.createProduct)):
        if side:
            (
                (r := create()).setSpecies("X"),
                r.setStoichiometry(side.count("X")),
                r.setConstant(True),
            )
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula(f"cell*({forward} - {backward})"))
    libsbml.writeSBMLToFile(document, str(path / "model.xml"))
    return jf.load_sbml(path / "model.xml", diffusion={"X": 1.0})


def fano_factors(model):
    filt = jf.analyze(model, jf.ring(4))
    return filt.variance("X", NOISE) * 500 / filt.steady_state["X"]


@pytest.mark.slow_except("exchange")
@pytest.mark.parametrize("name", SCHEMES)
def test_every_spelling_is_poisson(name, tmp_path):
    models = [from_text(reactions) for reactions in spellings(*SCHEMES[name])]
    models += [from_sbml(tmp_path, SCHEMES[name], flag) for flag in (True, False)]
    for model, (f, b) in zip(models, np.random.default_rng(0).uniform(0.3, 3, (8, 2)), strict=True):
        np.testing.assert_allclose(fano_factors(model.with_params(f=f, b=b)), 1, 1e-9)


def test_a_conversion_factor_is_the_size_of_a_burst(tmp_path):
    assert fano_factors(from_sbml(tmp_path, SCHEMES["exchange"], True, 3))[0] == pytest.approx(3)


@pytest.mark.slow
def test_crowding_that_may_be_death():
    np.testing.assert_allclose(fano_factors(from_text(["X <-> 2 X; f*X*(1 - X/b)"])), 1)
    with pytest.warns(InputWarning, match="crowding"), pytest.raises(ValueError, match="cancel"):
        fano_factors(from_text(["X -> 2 X; f*X*(1 - X/b)"]))
    # The contact process: X = 1/2, each direction fires at 1/2, and the Jacobian is -1.
    with pytest.warns(InputWarning, match="crowding"):
        contact = fano_factors(from_text(["X -> 2 X; f*X*(1 - X/b)", "X -> ; X"]))
    assert contact[0] == pytest.approx(1)
    assert fano_factors(from_text(["X <-> 2 X; f*X*(1 - X/b); 0", "X -> ; X"]))[0] == contact[0]


def test_directions_that_no_minus_sign_shows():
    np.testing.assert_allclose(fano_factors(from_text(["f -> X; b*(f - X)"])), 1)
    negative = from_text(["-> X; 2*(f + b*X)"]).with_params(b=-1)
    np.testing.assert_allclose(fano_factors(negative), 1)
    with pytest.raises(jf.JaxfilterError, match="transport between cells"):
        fano_factors(from_text(["<-> X; f; b*X", "-> X; laplacian(X)"]))
