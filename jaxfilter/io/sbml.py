"""SBML models. SBML describes one cell, so the user says how its species travel."""

import graphlib
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from jaxfilter import limits
from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.model import Labels, Model
from jaxfilter.cell.parser import parse
from jaxfilter.errors import JaxfilterError, listing, resolve
from jaxfilter.io.files import PathLike, existing, read_text
from jaxfilter.io.models import text_model

_XML_DEPTH = 200


def load_sbml(
    path: PathLike,
    *,
    diffusion: Mapping[str, float] | None = None,
    contact: Mapping[str, str] | None = None,
) -> Model:
    """A model from an SBML file. It needs the `sbml` extra.

    Species are concentrations, or amounts if they have only substance units. Reactions and
    assignment rules become readouts, and a local parameter k of reaction R becomes R_k.

    Args:
        path: the file.
        diffusion: the rate at which each named species diffuses; species X gets a parameter D_X.
        contact: for each named parameter, the species whose mean over the neighbours replaces it.
    """
    file = existing(path, limits.MODEL_FILE_BYTES)
    try:
        document = _document(file)
        cell = _Translation(document.getModel())
        cell.couple(diffusion or {}, contact or {})
        name = cell.model.getName() or cell.model.getId() or file.stem
        return text_model(cell.equations, cell.readouts, cell.parameters, cell.start, Labels(name))
    except JaxfilterError as error:
        raise JaxfilterError(f"{file}: {error}") from None
    except RecursionError:
        raise JaxfilterError(f"{file}: Its formulas are nested too deeply. Flatten them.") from None


def _screen(text: str) -> None:
    """Refuse entities and deep nesting before libSBML sees them."""
    parser, depth = expat.ParserCreate(), [0]

    def refuse_doctype(*_: object) -> None:
        raise JaxfilterError("It has a DOCTYPE, and XML entities are never expanded. Remove it.")

    def move(step: int) -> None:
        depth[0] += step
        if depth[0] > _XML_DEPTH:
            raise JaxfilterError(f"Its XML is nested deeper than the limit of {_XML_DEPTH}.")

    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler = lambda *_: move(1)
    parser.EndElementHandler = lambda *_: move(-1)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise JaxfilterError(f"Not valid XML: {error}.") from None


def _document(file: Path) -> Any:
    try:
        import libsbml
    except ImportError:
        raise JaxfilterError(
            "Reading SBML needs libSBML. Run: pip install python-libsbml (or, in a clone, pip "
            'install ".[sbml]")'
        ) from None
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", read_text(file))
    _screen(text)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    problems = [document.getError(i) for i in range(document.getNumErrors())]
    problems = [p for p in problems if p.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]
    if problems or document.getModel() is None:
        reason = (
            f"line {problems[0].getLine()}: {problems[0].getShortMessage()}"
            if problems
            else "it has no model"
        )
        raise JaxfilterError(f"Not valid SBML: {reason}.")
    for package in ("comp", "fbc", "qual", "multi", "spatial", "arrays", "distrib"):
        if document.getLevel() > 2 and document.isPackageEnabled(package):
            raise JaxfilterError(
                f"The SBML package {package} is not supported. Export a flat, core-only model."
            )
    return document


class _Translation:
    def __init__(self, model: Any) -> None:
        self.model = model
        self._refuse_unsupported()
        self.readouts: dict[str, str] = {}
        self.equations: dict[str, str] = {}
        rates: dict[str, str] = {}
        for rule in model.getListOfRules():
            formula = self._text(rule.getMath(), f"the rule for {rule.getVariable()}")
            (rates if rule.isRate() else self.readouts)[rule.getVariable()] = formula
        given = {
            name: formula for name, formula in self._declared().items() if name not in self.readouts
        }
        self._taken = {*given, *self.readouts, *(r.getId() for r in model.getListOfReactions())}
        changes = self._reactions(given)
        for species in model.getListOfSpecies():
            name = species.getId()
            if name in rates:
                self.equations[name] = rates[name]
            elif name in given and not (species.getConstant() or species.getBoundaryCondition()):
                self.equations[name] = self._balance(species, changes.get(name, []), rates)
            elif name in given and not species.getConstant() and self._dilution(species, rates):
                self.equations[name] = "0" + self._dilution(species, rates)
        self.equations |= rates
        assigned = {
            rule.getSymbol(): self._text(
                rule.getMath(), f"the initial assignment to {rule.getSymbol()}"
            )
            for rule in model.getListOfInitialAssignments()
        }
        values = _initial_values(given | assigned | self.readouts)
        self.start = {name: values[name] for name in self.equations}
        self.parameters = {name: values[name] for name in given if name not in self.equations}
        # A constant that is computed from other constants follows them when they are changed.
        for name, formula in assigned.items():
            if (
                name in self.parameters
                and (uses := _names(formula))
                and uses <= {*given} - {*self.equations}
            ):
                del self.parameters[name]
                self.readouts[name] = formula
        self._refuse_ruled_volumes()

    def _text(self, node: Any, where: str, renamed: Mapping[str, str] | None = None) -> str:
        from jaxfilter.io.mathml import expression

        return expression(node, self.model, where, renamed)

    def _refuse_unsupported(self) -> None:
        found = {
            "events": [event.getId() or "unnamed" for event in self.model.getListOfEvents()],
            "algebraic rules": [
                r.getFormula() for r in self.model.getListOfRules() if r.isAlgebraic()
            ],
            "fast reactions": [
                r.getId() for r in self.model.getListOfReactions() if r.isSetFast() and r.getFast()
            ],
        }
        for what, names in found.items():
            if names:
                raise JaxfilterError(
                    f"It has {what} ({listing(names, 5)}), which are not supported. Remove them, "
                    "or write them as rates."
                )

    def _refuse_ruled_volumes(self) -> None:
        def moves(name: str) -> bool:
            return name in self.equations or any(map(moves, _names(self.readouts.get(name, "0"))))

        for species in self.model.getListOfSpecies():
            volume = species.getCompartment()
            if (
                species.getId() in self.equations
                and self._is_concentration(species)
                and volume in self.readouts
                and moves(volume)
            ):
                raise JaxfilterError(
                    f"The compartment {volume} changes by an assignment rule. Give it a rate "
                    "rule instead."
                )

    def _is_concentration(self, species: Any) -> bool:
        compartment = self.model.getCompartment(species.getCompartment())
        return (
            not species.getHasOnlySubstanceUnits()
            and compartment is not None
            and compartment.getSpatialDimensionsAsDouble() != 0
        )

    def _declared(self) -> dict[str, str | None]:
        """A formula for the initial value of each quantity, where the file gives a value."""
        values = {
            c.getId(): _literal(c.getSize()) if c.isSetSize() else "1"
            for c in self.model.getListOfCompartments()
        }
        values |= {
            p.getId(): _literal(p.getValue()) if p.isSetValue() else None
            for p in self.model.getListOfParameters()
        }
        for species in self.model.getListOfSpecies():
            volume, dilute = species.getCompartment(), self._is_concentration(species)
            values[species.getId()] = None
            if species.isSetInitialAmount() and (amount := _literal(species.getInitialAmount())):
                values[species.getId()] = amount + f"/{volume}" * dilute
            elif species.isSetInitialConcentration() and (
                level := _literal(species.getInitialConcentration())
            ):
                values[species.getId()] = level + f"*{volume}" * (not dilute)
        return values

    def _fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _reactions(self, given: dict[str, str | None]) -> dict[str, list[str]]:
        """Make each rate a readout. Returns the signed terms that change each species' amount."""
        changes: dict[str, list[str]] = {}
        for reaction in self.model.getListOfReactions():
            name, law = reaction.getId(), reaction.getKineticLaw()
            if law is None:
                raise JaxfilterError(f"The reaction {name} has no kinetic law. Give it one.")
            renamed = {}
            for local in (law.getParameter(i) for i in range(law.getNumParameters())):
                renamed[local.getId()] = self._fresh(f"{name}_{local.getId()}")
                given[renamed[local.getId()]] = (
                    _literal(local.getValue()) if local.isSetValue() else None
                )
            self.readouts[name] = self._text(law.getMath(), f"the reaction {name}", renamed)
            for sign, references in (
                ("-", reaction.getListOfReactants()),
                ("+", reaction.getListOfProducts()),
            ):
                for reference in references:
                    count = _literal(reference.getStoichiometry())
                    if reference.isSetStoichiometryMath():
                        formula = reference.getStoichiometryMath().getMath()
                        count = f"({self._text(formula, f'the reaction {name}')})"
                    elif reference.isSetId() and self.model.getLevel() > 2:
                        if reference.getId() not in self.readouts:
                            given[reference.getId()] = count
                        count = reference.getId()
                    factor = "" if count in ("1", None) else f"{count}*"
                    changes.setdefault(reference.getSpecies(), []).append(f"{sign} {factor}{name}")
        return changes

    def _dilution(self, species: Any, rates: Mapping[str, str]) -> str:
        volume = species.getCompartment()
        grows = volume in rates and self._is_concentration(species)
        return f" - {species.getId()}*({rates[volume]})/{volume}" if grows else ""

    def _balance(self, species: Any, terms: list[str], rates: Mapping[str, str]) -> str:
        total = " ".join(terms).removeprefix("+ ") or "0"
        if factor := species.getConversionFactor() or self.model.getConversionFactor():
            total = f"{factor}*({total})"
        if terms and self._is_concentration(species):
            total = f"({total})/{species.getCompartment()}"
        return total + self._dilution(species, rates)

    def couple(self, diffusion: Mapping[str, float], contact: Mapping[str, str]) -> None:
        for name, rate in diffusion.items():
            species = resolve(name, self.equations, "species")
            self.parameters[parameter := self._fresh(f"D_{species}")] = rate
            self.equations[species] += f" + {parameter}*laplacian({species})"
        for name, sender in contact.items():
            del self.parameters[parameter := resolve(name, self.parameters, "parameter")]
            self.readouts[parameter] = (
                f"neighbor_mean({resolve(sender, [*self.equations, *self.readouts], 'species')})"
            )


def _literal(value: float) -> str | None:
    return repr(value).removesuffix(".0") if math.isfinite(value) else None


def _names(formula: str) -> set[str]:
    return {node.text for node in parse(formula, "an SBML formula").walk() if node.op == "name"}


def _initial_values(formulas: Mapping[str, str | None]) -> dict[str, float]:
    uses = {name: _names(formula or "0") for name, formula in formulas.items()}
    values: dict[str, float] = {}
    try:
        for name in graphlib.TopologicalSorter(uses).static_order():
            if (formula := formulas.get(name)) is None:
                raise JaxfilterError(f"{name} has no initial value. Give it one.")
            values[name] = float(evaluate(parse(formula, name), values, np))
    except graphlib.CycleError as error:
        raise JaxfilterError(
            f"These are defined by each other: {' -> '.join(error.args[1])}."
        ) from None
    return values
