"""Freeze an SBML model at one time, which gives an autonomous ODE with an initial state."""

import dataclasses
from collections.abc import Mapping

from jaxfilter.errors import JaxfilterError, join_names, match_name
from jaxfilter.io.sbml import model
from jaxfilter.io.sbml.model import SbmlEvent, SbmlModel, Values

_CHOOSE_A_TIME = "Take the cell as it is at one moment, with time= (0 is its start)."


@dataclasses.dataclass
class SbmlSnapshot:
    """An SBML model at one time: autonomous equations, with their parameters and initial state."""

    system: SbmlModel
    equations: dict[str, str]
    readouts: dict[str, str]
    parameters: dict[str, float]
    start: dict[str, float]
    diffusion: dict[str, str] = dataclasses.field(default_factory=dict)  # each rate's name

    def start_formulas(self) -> dict[str, str]:
        """Return the initial assignments that can stay formulas, and so follow the parameters."""
        system = self.system
        assigned = {system.amounts.get(name, (name,))[0] for name in system.assigned}
        known = {*self.parameters, *self.equations, *self.readouts}
        known -= {k for k, text in self.readouts.items() if text.startswith("neighbor_mean(")}
        dependencies = dataclasses.replace(system, readouts=self.readouts).dependencies
        return {
            name: system.initial[name]
            for name in self.equations
            if name in assigned and (uses := dependencies([system.initial[name]])) and uses <= known
        }

    def couple(self, diffusion: Mapping[str, float], contact: Mapping[str, str]) -> None:
        """Add diffusion terms, and replace each contact parameter by a mean over the neighbours."""
        amounts = {k: v for k, v in self.system.amounts.items() if v[0] in self.equations}
        for name, rate in diffusion.items():
            species = match_name(name, [*self.equations, *amounts], "species")
            self.parameters[parameter := self.system.new_name(f"D_{species}")] = rate
            self.diffusion[species] = parameter
            state, volume = amounts.get(species, (species, ""))
            self.equations[state] += f" + {parameter}*{volume and volume + '*'}laplacian({species})"
            if (readout := self.system.rates_of.get(state, "")) in self.readouts:
                self.readouts[readout] = self.equations[state]
        for name, sender in contact.items():
            del self.parameters[parameter := match_name(name, self.parameters, "parameter")]
            species = match_name(sender, [*self.equations, *self.readouts], "species")
            self.readouts[parameter] = f"neighbor_mean({species})"


def snapshot_at(system: SbmlModel, time: float | None) -> SbmlSnapshot:
    """Return the model at `time`, after simulating its timed events up to then.

    If `time` is None, no rate may depend on the time or on an event.
    """
    values, problems = _initial_values(system)
    needed, events = _needed(system, problems)
    if blocked := sorted(needed & problems.keys()):
        raise JaxfilterError(problems[blocked[0]])
    _refuse_stimuli(system, needed, events, time)
    if time is not None:
        from jaxfilter.io.sbml.events import EventIntegrator

        values = EventIntegrator(system, needed, events, values).run(time)
    stimulated = {name for event in system.events for name in event.assignments}
    unknown = {*problems, *(stimulated - needed), *([system.clock] * (time is None))}
    readouts = {k: f for k, f in system.readouts.items() if not system.dependencies([k]) & unknown}
    equations = {name: rate for name, rate in system.equations.items() if name in needed}
    constants = [name for name in system.initial if name not in {*system.equations, *unknown}]
    # A constant that is computed from other constants follows them when they are changed.
    fixed = set(constants) - stimulated
    for name in system.assigned:
        if name in fixed and (uses := model.names_in(system.initial[name])) and uses <= fixed:
            readouts[name] = system.initial[name]
    if system.clock in system.dependencies([*readouts, *equations.values()]):
        constants.append(system.clock)
    parameters = {name: float(values[name]) for name in constants if name not in readouts}
    start = {name: float(values[name]) for name in equations}
    return SbmlSnapshot(system, equations, readouts, parameters, start)


def _initial_values(system: SbmlModel) -> tuple[Values, dict[str, str]]:
    """Return the value of each name at time 0, and for names that have none, the reason."""
    formulas = system.initial | system.readouts | {system.clock: "0"}
    values: Values = {}
    problems = dict(system.problems)
    for name in model.dependency_order(formulas):
        if name not in formulas:
            problems.setdefault(name, f"{name} is used, but not defined. Define it.")
        elif lacking := sorted(model.names_in(formulas[name]) & problems.keys()):
            problems.setdefault(name, problems[lacking[0]])
        else:
            values[name] = model.value_of(formulas[name], values)
    return values, problems


def _needed(system: SbmlModel, problems: dict[str, str]) -> tuple[set[str], list[SbmlEvent]]:
    """Return the names that the dynamics depend on, and the events that assign to them.

    The names are the states that have a value, and all that their rates and those events read.
    Undefined ones are added to `problems`.
    """
    needed = {name for name in system.equations if name not in problems}
    before: set[str] = set()
    events: list[SbmlEvent] = []
    while needed != before:
        before = needed
        events = [event for event in system.events if needed & event.assignments.keys()]
        formulas = [rate for name, rate in system.equations.items() if name in needed]
        for event in events:
            formulas += [event.trigger, event.delay, event.priority]
            formulas += [text for name, text in event.assignments.items() if name in needed]
        needed = needed | system.dependencies(formulas)
        needed |= {name for name, (amount, _) in system.amounts.items() if amount in needed}
    known = {*system.initial, *system.readouts, system.clock}
    for name in needed - known:
        problems.setdefault(name, f"{name} is used, but not defined. Define it.")
    return needed, events


def _refuse_stimuli(
    system: SbmlModel, needed: set[str], events: list[SbmlEvent], time: float | None
) -> None:
    """Refuse events that states trigger, and any dependence on time if no `time` is given."""
    if reactive := [
        e.name for e in events if system.dependencies([e.trigger]) & system.equations.keys()
    ]:
        raise JaxfilterError(
            f"It has events ({join_names(reactive, 5)}) that its own states trigger, which are not "
            "supported. Remove them, or write them as rates."
        )
    if time is None and events:
        names = join_names((event.name for event in events), 5)
        raise JaxfilterError(f"It has timed events ({names}). {_CHOOSE_A_TIME}")
    if time is None and system.clock in needed:
        timed = [k for k, f in system.equations.items() if system.clock in system.dependencies([f])]
        raise JaxfilterError(
            f"There is explicit time in the rate of {join_names(timed, 5)}, so there is no one "
            f"steady state. {_CHOOSE_A_TIME}"
        )
