"""One cell's course through its timed stimuli, up to the moment at which it is taken."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA

from jaxfilter.cell.evaluate import evaluate
from jaxfilter.cell.parser import COMPARISONS, Node
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.sbml.system import Event, System, Values, in_order, tree, value_of

_SAMPLES = 2049  # of the clock, in each round of the search for the next switch
_MOST_SWITCHES = 10_000
_MOST_EVALUATIONS = 300_000


class _Due(NamedTuple):
    time: float
    event: Event
    values: Values  # when it was triggered


class Timeline:
    """The rates are smooth between switches, so the integration stops at each."""

    def __init__(
        self, system: System, needed: set[str], events: list[Event], values: Values
    ) -> None:
        self._system, self._events, self._needed = system, events, needed
        self._values = dict(values)
        self._states = [name for name in system.equations if name in needed]
        self._order = [k for k in in_order(system.readouts) if k in needed & system.readouts.keys()]
        self._triggered = [event.true_before_start for event in events]
        self._due: list[_Due] = []
        self._evaluations = 0
        formulas = [system.readouts[name] for name in self._order]
        formulas += [system.equations[name] for name in self._states]
        formulas += [event.trigger for event in events]
        nodes = {node for formula in formulas for node in tree(formula).walk()}
        self._switches = [node for node in nodes if self._is_switch(node)]

    def _is_switch(self, node: Node) -> bool:
        if node.op not in (*COMPARISONS, "floor", "ceil", "sign"):
            return False
        reads = self._system.reach(part.text for part in node.walk() if part.op == "name")
        return self._system.clock in reads and not reads & self._system.equations.keys()

    def run(self, end: float) -> Values:
        """Every value at time `end`, after any event that is due then."""
        now = 0.0
        for _ in range(_MOST_SWITCHES):
            if self._fire(now):
                continue
            if now >= end:
                return self._at(now)
            later = min([self._next_switch(now, end), *(due.time for due in self._due)])
            self._integrate(now, later)
            now = later
        raise JaxfilterError(
            f"Its stimuli switch {_MOST_SWITCHES:,} times by time {now:g}. Choose an earlier one."
        )

    def _at(self, time: float | np.ndarray, x: np.ndarray | None = None) -> Values:
        values: Values = {**self._values, self._system.clock: time}
        values |= {} if x is None else dict(zip(self._states, x, strict=True))
        for name in self._order:
            values[name] = value_of(self._system.readouts[name], values)
        return values

    def _fire(self, now: float) -> bool:
        """Look at the triggers, then carry out the first event that is due, if any."""
        values = self._at(now)
        for i, event in enumerate(self._events):
            holds = bool(value_of(event.trigger, values))
            if holds and not self._triggered[i]:
                self._due.append(_Due(now + float(value_of(event.delay, values)), event, values))
            if not (holds or event.persistent):
                self._due = [due for due in self._due if due.event is not event]
            self._triggered[i] = holds
        if not (ready := [due for due in self._due if due.time <= now]):
            return False
        first = max(ready, key=lambda due: float(value_of(due.event.priority, values)))
        self._due = [due for due in self._due if due is not first]
        self._assign(first.event, first.values if first.event.uses_trigger_values else values, now)
        return True

    def _assign(self, event: Event, values: Values, now: float) -> None:
        changes = {
            k: value_of(f, values) for k, f in event.assignments.items() if k in self._needed
        }
        self._values |= changes
        for name in changes.keys() & self._system.amounts.keys():
            amount, volume = self._system.amounts[name]
            self._values[amount] = changes[name] * self._at(now)[volume]

    def _next_switch(self, now: float, end: float) -> float:
        """The first time after `now` at which a test of the clock changes, to the last bit."""

        def sides(times: np.ndarray) -> np.ndarray:
            values = self._at(times)
            with np.errstate(all="ignore"):
                return np.nan_to_num([_side(node, values) + 0 * times for node in self._switches])

        low, high = now, end
        while self._switches and np.nextafter(low, high) < high:
            times = np.linspace(low, high, _SAMPLES)
            found = sides(times)
            if not (changed := (found != found[:, :1]).any(axis=0)).any():
                break
            low, high = times[changed.argmax() - 1 :][:2]
            if high - now < 1e-30 * end:  # beside time 0, the bits go on and on
                break
        return float(high)

    def _integrate(self, now: float, later: float) -> None:
        if later - now <= 1e-13 * max(later, 1e-12) or not self._states:
            return
        inside = np.nextafter(now, later), np.nextafter(later, now)

        def rates(time: float, x: np.ndarray) -> np.ndarray:
            self._evaluations += 1
            values = self._at(np.clip(time, *inside), x)
            return np.array(
                [value_of(self._system.equations[k], values) for k in self._states], float
            )

        x = np.array([self._values[name] for name in self._states], float)
        floor = 1e-12 * np.where(x != 0, np.abs(x), np.abs(x[x != 0]).min(initial=1))
        solver = LSODA(rates, now, x, later, rtol=1e-8, atol=floor)
        while solver.status == "running" and self._evaluations < _MOST_EVALUATIONS:
            solver.step()
        if solver.status != "finished" or not np.isfinite(solver.y).all():
            raise JaxfilterError(
                f"The cell could not be run past time {solver.t:g}. Choose an earlier one."
            )
        self._values |= dict(zip(self._states, solver.y, strict=True))


def _side(node: Node, values: Values) -> np.ndarray:
    if node.op not in COMPARISONS:
        return np.asarray(evaluate(node, values, np))
    left, right = (np.asarray(evaluate(side, values, np)) for side in node.args[:2])
    return np.sign(left - right)
