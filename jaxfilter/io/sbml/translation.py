"""Translate a libSBML model into an `SbmlModel`, by the specification's rules for each element."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping

import libsbml

from jaxfilter.errors import JaxfilterError, join_names
from jaxfilter.io.sbml.mathml import expression, number
from jaxfilter.io.sbml.model import SbmlEvent, SbmlModel, SbmlReaction


def translate(model: libsbml.Model) -> SbmlModel:
    """Return the model's formulas, after refusing features that are not supported."""
    _refuse_unsupported(model)
    return _Translation(model).system


def _refuse_unsupported(model: libsbml.Model) -> None:
    """Raise an error for algebraic rules, fast reactions and duplicate definitions."""
    reactions, rules = model.getListOfReactions(), model.getListOfRules()
    found = {
        "algebraic rules": [rule.getFormula() for rule in rules if rule.isAlgebraic()],
        "fast reactions": [r.getId() for r in reactions if r.isSetFast() and r.getFast()],
    }
    for what, names in found.items():
        if names:
            raise JaxfilterError(
                f"It has {what} ({join_names(names, 5)}), which are not supported. Remove them, "
                "or write them as rates."
            )
    repeats = {
        "is defined twice": [element.getId() for element in _quantities(model)],
        "has two rules": [rule.getVariable() for rule in rules],
        "has two initial assignments": [a.getSymbol() for a in model.getListOfInitialAssignments()],
    }
    for flaw, names in repeats.items():
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise JaxfilterError(f"Not valid SBML: {twice[0]} {flaw}. Keep one.")


def _quantities(model: libsbml.Model) -> list[libsbml.SBase]:
    """Return the compartments, parameters, species and reactions."""
    return [
        *model.getListOfCompartments(),
        *model.getListOfParameters(),
        *model.getListOfSpecies(),
        *model.getListOfReactions(),
    ]


class _Translation:
    """A builder that reads a libSBML model, element by element, into its attribute `system`."""

    def __init__(self, model: libsbml.Model) -> None:
        self._model = model
        elements = (element for element in model.getListOfAllElements() if element.isSetId())
        self.system = SbmlModel({e.getId() for e in (*elements, *_quantities(model))})
        self.system.clock = self.system.new_name("time")
        self._rate_rules: dict[str, str] = {}
        self._changes: dict[str, list[str]] = defaultdict(list)  # signed terms of each amount
        self._read_values()
        self._read_rules()
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)
        for rule in model.getListOfInitialAssignments():
            if rule.isSetMath():
                name = rule.getSymbol()
                self.system.initial[name] = self._formula(name, rule, "the initial assignment to")
                self.system.assigned.append(name)
        self.system.events = [self._event(event) for event in model.getListOfEvents()]
        for species in model.getListOfSpecies():
            self._read_species(species)
        self.system.equations |= self._rate_rules
        for name in self.system.readouts:
            self.system.initial.pop(name, None)
        self._define_rates_of()

    def _formula(
        self, name: str, element: libsbml.SBase, what: str, renamed: Mapping[str, str] | None = None
    ) -> str:
        """Translate an element's math. On failure, return a new name that records the problem."""
        try:
            where = f"{what} {name}"
            return expression(element.getMath(), self._model, self.system, where, renamed)
        except JaxfilterError as error:
            self.system.problems[stand_in := self.system.new_name("unsupported")] = str(error)
            return stand_in

    def _declare(self, name: str, value: float, is_set: bool = True, scaling: str = "") -> None:
        """Set a name's initial value, with `scaling` appended, or record that it has none."""
        if is_set and math.isfinite(value):
            self.system.initial[name] = number(value) + scaling
        else:
            self.system.initial[name] = missing = self.system.new_name("missing")
            self.system.problems[missing] = f"{name} has no initial value. Give it a finite one."

    def _read_values(self) -> None:
        """Record the initial value of each compartment, parameter and species."""
        for compartment in self._model.getListOfCompartments():
            size = compartment.getSize() if compartment.isSetSize() else 1.0
            self._declare(compartment.getId(), size)
        for parameter in self._model.getListOfParameters():
            self._declare(parameter.getId(), parameter.getValue(), parameter.isSetValue())
        for species in self._model.getListOfSpecies():
            name, volume = species.getId(), species.getCompartment()
            per_volume = self._is_concentration(species)
            if species.isSetInitialAmount():
                self._declare(name, species.getInitialAmount(), True, f"/{volume}" * per_volume)
            else:
                level = species.getInitialConcentration()
                is_set = species.isSetInitialConcentration()
                self._declare(name, level, is_set, f"*{volume}" * (not per_volume))

    def _is_concentration(self, species: libsbml.Species) -> bool:
        """Return whether the species' symbol stands for a concentration, and not an amount."""
        if (compartment := self._model.getCompartment(species.getCompartment())) is None:
            raise JaxfilterError(
                f"Not valid SBML: the compartment of {species.getId()} is not defined."
            )
        has_size = compartment.getSpatialDimensionsAsDouble() != 0
        return has_size and not species.getHasOnlySubstanceUnits()

    def _read_rules(self) -> None:
        """Record rate rules as equations, and assignment rules as readouts."""
        for rule in self._model.getListOfRules():
            if rule.isSetMath():
                name = rule.getVariable()
                formulas = self._rate_rules if rule.isRate() else self.system.readouts
                formulas[name] = self._formula(name, rule, "the rule for")

    def _read_reaction(self, reaction: libsbml.Reaction) -> None:
        """Record a reaction's rate as a readout, with its local parameters and stoichiometry."""
        name, law = reaction.getId(), reaction.getKineticLaw()
        if law is None:
            kind = " Flux-balance (fbc) models are not supported." * bool(reaction.getPlugin("fbc"))
            raise JaxfilterError(f"The reaction {name} has no kinetic law. Give it one.{kind}")
        renamed = {}
        for local in (law.getParameter(i) for i in range(law.getNumParameters())):
            renamed[local.getId()] = self.system.new_name(f"{name}_{local.getId()}")
            self._declare(renamed[local.getId()], local.getValue(), local.isSetValue())
        self.system.readouts[name] = self._formula(name, law, "the reaction", renamed)
        sides = {"-": reaction.getListOfReactants(), "+": reaction.getListOfProducts()}
        kept = self.system.reactions[name] = SbmlReaction(reaction.getReversible(), [], [])
        for (sign, references), side in zip(sides.items(), kept[1:], strict=True):
            for reference in references:
                if self._model.getSpecies(species := reference.getSpecies()) is None:
                    raise JaxfilterError(f"Not valid SBML: {species} in {name} is no species.")
                count = self._stoichiometry(reference, name)
                side.append((count, species))
                self._changes[species].append(f"{sign} {f'{count}*' * (count != '1')}{name}")

    def _stoichiometry(self, reference: libsbml.SpeciesReference, reaction: str) -> str:
        """Return a reactant's or a product's stoichiometric coefficient, as an expression."""
        if reference.isSetStoichiometryMath():
            return f"({self._formula(reaction, reference.getStoichiometryMath(), 'the reaction')})"
        count = reference.getStoichiometry()
        if reference.isSetId() and self._model.getLevel() > 2:
            self._declare(reference.getId(), count)
            return reference.getId()
        # libSBML keeps a rational number as a numerator and a denominator.
        count = count / reference.getDenominator() if math.isfinite(count) else 1.0
        return number(count) if count >= 0 else f"({number(count)})"

    def _event(self, event: libsbml.Event) -> SbmlEvent:
        """Translate an event. Before SBML level 3, triggers start true and are persistent."""
        name, trigger = event.getId() or event.getName() or "unnamed", event.getTrigger()

        def formula(element: libsbml.SBase | None) -> str:
            has_math = element is not None and element.isSetMath()
            return self._formula(name, element, "the event") if has_math else "0"

        changes = [change for change in event.getListOfEventAssignments() if change.isSetMath()]
        older = self._model.getLevel() < 3 or trigger is None
        return SbmlEvent(
            name=name,
            trigger=formula(trigger),
            assignments={change.getVariable(): formula(change) for change in changes},
            delay=formula(event.getDelay()),
            priority=formula(event.getPriority()),
            true_before_start=older or trigger.getInitialValue(),
            persistent=older or trigger.getPersistent(),
            uses_trigger_values=event.getUseValuesFromTriggerTime(),
        )

    def _changing(self) -> set[str]:
        """Return the names that do not keep their initial value, apart from readouts."""
        stimulated = {name for event in self.system.events for name in event.assignments}
        return {*self._changes, *self._rate_rules, *stimulated, self.system.clock}

    def _read_species(self, species: libsbml.Species) -> None:
        """Write a species' differential equation.

        Reactions change its amount, so its concentration also changes with the compartment's
        volume.
        """
        name, volume, system = species.getId(), species.getCompartment(), self.system
        if name in self._rate_rules:
            system.equations[name] = self._rate_rules[name]
        if name in self._rate_rules or name in system.readouts:
            return
        reacts = not (species.getConstant() or species.getBoundaryCondition())
        change = " ".join(self._changes.get(name, [])).removeprefix("+ ") or "0"
        if factor := species.getConversionFactor() or self._model.getConversionFactor():
            change = f"{factor}*({change})"
            system.conversion_factors[name] = factor
        per_volume = self._is_concentration(species)
        if per_volume and reacts and volume in self._rate_rules:
            system.equations[name] = f"({change} - {name}*({self._rate_rules[volume]}))/{volume}"
        elif per_volume and system.dependencies([volume]) & self._changing():
            amount = system.new_name(f"{name}_amount")
            system.amounts[name] = amount, volume
            system.initial[amount] = f"({system.initial[name]})*{volume}"
            system.readouts[name] = f"{amount}/{volume}"
            system.equations |= {amount: change} if reacts else {}
        elif reacts:
            is_divided = per_volume and change != "0"
            system.equations[name] = f"({change})/{volume}" if is_divided else change
            if name in self._changes:
                system.reacting[name] = volume if per_volume else "1"

    def _define_rates_of(self) -> None:
        """Define the readout for each rateOf(x) as the right-hand side of x."""
        system = self.system
        for name, readout in system.rates_of.items():
            system.readouts[readout] = system.equations.get(name, "0")
            if name in system.readouts:
                system.problems[readout] = (
                    f"rateOf({name}) is not supported, since a formula gives {name}. Write it out."
                )
