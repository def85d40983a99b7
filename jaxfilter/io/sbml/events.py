"""Simulate a well-mixed SBML cell through its timed events, up to a given time."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA

from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.parser import COMPARISONS, Node
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.sbml import model
from jaxfilter.io.sbml.model import SbmlEvent, SbmlModel, Values

_SAMPLES = 2049  # times tested in each round of the search for the next discontinuity
_MOST_SWITCHES = 10_000  # this and the next limit end a simulation that would run too long
_MOST_EVALUATIONS = 300_000
# LSODA's tolerances. The absolute one is relative to each state's size, since units differ.
_RTOL, _ATOL = 1e-8, 1e-12


class _PendingEvent(NamedTuple):
    """An event that has been triggered, and the time at which it is to run."""

    time: float
    event: SbmlEvent
    values: Values  # when it was triggered


class EventIntegrator:
    """An integrator that stops at each event and each discontinuity of the rates in time."""

    def __init__(
        self, system: SbmlModel, needed: set[str], events: list[SbmlEvent], values: Values
    ) -> None:
        self._system, self._events, self._needed = system, events, needed
        self._values = dict(values)
        self._states = [name for name in system.equations if name in needed]
        readouts = needed & system.readouts.keys()
        self._order = [name for name in model.dependency_order(system.readouts) if name in readouts]
        self._triggered = [event.true_before_start for event in events]
        self._due: list[_PendingEvent] = []
        self._evaluations = 0
        formulas = [system.readouts[name] for name in self._order]
        formulas += [system.equations[name] for name in self._states]
        formulas += [event.trigger for event in events]
        nodes = {node for formula in formulas for node in model.syntax_tree(formula).walk()}
        self._switches = [node for node in nodes if self._is_switch(node)]

    def _is_switch(self, node: Node) -> bool:
        """Return whether a node is a discontinuous function of the time and of no state."""
        if node.op not in (*COMPARISONS, "floor", "ceil", "sign"):
            return False
        reads = self._system.dependencies(part.text for part in node.walk() if part.op == "name")
        return self._system.clock in reads and not reads & self._system.equations.keys()

    def run(self, end: float) -> Values:
        """Return every value at time `end`, after any event that is due then."""
        now = 0.0
        for _ in range(_MOST_SWITCHES):
            if self._fire(now):
                continue
            if now >= end:
                return self._values_at(now)
            later = min([self._next_switch(now, end), *(due.time for due in self._due)])
            self._integrate(now, later)
            now = later
        raise JaxfilterError(
            f"Its stimuli switch {_MOST_SWITCHES:,} times by time {now:g}. Choose an earlier one."
        )

    def _values_at(self, time: float | np.ndarray, x: np.ndarray | None = None) -> Values:
        """Return every value at `time`, with the states `x` or else the current ones."""
        values: Values = {**self._values, self._system.clock: time}
        values |= {} if x is None else dict(zip(self._states, x, strict=True))
        for name in self._order:
            values[name] = model.value_of(self._system.readouts[name], values)
        return values

    def _fire(self, now: float) -> bool:
        """Update the triggers, and run the due event of top priority. Return whether one ran."""
        values = self._values_at(now)
        for i, event in enumerate(self._events):
            holds = bool(model.value_of(event.trigger, values))
            if holds and not self._triggered[i]:
                delay = float(model.value_of(event.delay, values))
                self._due.append(_PendingEvent(now + delay, event, values))
            if not (holds or event.persistent):
                self._due = [due for due in self._due if due.event is not event]
            self._triggered[i] = holds
        if not (ready := [due for due in self._due if due.time <= now]):
            return False
        first = max(ready, key=lambda due: float(model.value_of(due.event.priority, values)))
        self._due = [due for due in self._due if due is not first]
        self._assign(first.event, first.values if first.event.uses_trigger_values else values, now)
        return True

    def _assign(self, event: SbmlEvent, values: Values, now: float) -> None:
        """Apply an event's assignments, and update the amounts of the species that they set."""
        changes = {
            k: model.value_of(f, values) for k, f in event.assignments.items() if k in self._needed
        }
        self._values |= changes
        for name in changes.keys() & self._system.amounts.keys():
            amount, volume = self._system.amounts[name]
            self._values[amount] = changes[name] * self._values_at(now)[volume]

    def _next_switch(self, now: float, end: float) -> float:
        """Return the first discontinuity after `now`, or `end`, by repeatedly refining a grid."""

        def sides(times: np.ndarray) -> np.ndarray:
            values = self._values_at(times)
            with np.errstate(all="ignore"):
                return np.nan_to_num([_branch(node, values) + 0 * times for node in self._switches])

        low, high = now, end
        while self._switches and np.nextafter(low, high) < high:
            times = np.linspace(low, high, _SAMPLES)
            found = sides(times)
            if not (changed := (found != found[:, :1]).any(axis=0)).any():
                break
            low, high = times[changed.argmax() - 1 :][:2]
            if high - now < 1e-30 * end:  # floats are too dense near 0 to reach adjacent ones
                break
        return float(high)

    def _integrate(self, now: float, later: float) -> None:
        """Advance the states with LSODA over an interval in which the rates are smooth."""
        # An interval at the level of rounding is too short for a step.
        if later - now <= 1e-13 * max(later, 1e-12) or not self._states:
            return
        inside = np.nextafter(now, later), np.nextafter(later, now)

        def rates(time: float, x: np.ndarray) -> np.ndarray:
            self._evaluations += 1
            values = self._values_at(np.clip(time, *inside), x)
            equations = self._system.equations
            return np.array(
                [model.value_of(equations[name], values) for name in self._states], float
            )

        x = np.array([self._values[name] for name in self._states], float)
        floor = _ATOL * np.where(x != 0, np.abs(x), np.abs(x[x != 0]).min(initial=1))
        solver = LSODA(rates, now, x, later, rtol=_RTOL, atol=floor)
        while solver.status == "running" and self._evaluations < _MOST_EVALUATIONS:
            solver.step()
        if solver.status != "finished" or not np.isfinite(solver.y).all():
            raise JaxfilterError(
                f"The cell could not be run past time {solver.t:g}. Choose an earlier one."
            )
        self._values |= dict(zip(self._states, solver.y, strict=True))


def _branch(node: Node, values: Values) -> np.ndarray:
    """Return a value that changes only where a discontinuous node switches branch."""
    if node.op not in COMPARISONS:
        return np.asarray(evaluate(node, values, np))
    left, right = (np.asarray(evaluate(side, values, np)) for side in node.args[:2])
    return np.sign(left - right)
