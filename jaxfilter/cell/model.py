"""`Model`: a cell's structure together with its parameter values."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxfilter import limits
from jaxfilter.cell.cell import Cell, Values
from jaxfilter.cell.parser import COUPLINGS
from jaxfilter.errors import JaxfilterError, listing, resolve
from jaxfilter.tracing import as_real, is_traced, real_dtype


@dataclasses.dataclass(frozen=True)
class Labels:
    """What a model says of itself. `readout` and `input` are the command line's defaults."""

    name: str = "model"
    description: str = ""
    readout: str | None = None
    input: str | None = None


@jax.tree_util.register_pytree_node_class
class Model:
    """One cell and how its signals travel. An immutable pytree of its parameter values.

        dx/dt = f(x, v, p)      w = g(x, p)      y = h(x, v, p)

    x (states), v (arriving signals) and p (parameters) are dicts of scalars by name, and each
    function returns such a dict. `jaxfilter.load_model` builds the same from a file.

    Args:
        f: the time derivative of each state.
        g: the value of each signal. By default a signal is the state of the same name.
        h: further readouts. Every state is a readout already.
        states: the names, or a mapping from them to where the cell starts (1).
        params: the value of each parameter.
        signals: for each signal, "laplacian" or "neighbor_mean".
        name: for summaries and pictures.
    """

    __slots__ = ("_cell", "_labels", "_start", "_values")
    _cell: Cell
    _labels: Labels
    _start: tuple[Any, ...]
    _values: tuple[Any, ...]

    def __init__(
        self,
        f: Callable[[Values, Values, Values], Values],
        g: Callable[[Values, Values], Values] | None = None,
        h: Callable[[Values, Values, Values], Values] | None = None,
        *,
        states: Sequence[str] | Mapping[str, float],
        params: Mapping[str, float] | None = None,
        signals: Mapping[str, str] | None = None,
        name: str = "model",
    ) -> None:
        states = [states] if isinstance(states, str) else states
        params = params or {}
        cell = _function_cell(f, g, h, list(states), list(params), signals or {})
        start = states if isinstance(states, Mapping) else {}
        built = assemble(cell, params, start, Labels(name))
        self._cell, self._labels = built._cell, built._labels
        self._values, self._start = built._values, built._start

    @property
    def name(self) -> str:
        return self._labels.name

    @property
    def description(self) -> str:
        return self._labels.description

    @property
    def states(self) -> tuple[str, ...]:
        return self._cell.states

    @property
    def readouts(self) -> tuple[str, ...]:
        """The states, then the further readouts."""
        return self._cell.readouts

    @property
    def signals(self) -> dict[str, str]:
        """How each signal travels: "laplacian" or "neighbor_mean"."""
        return dict(self._cell.signals)

    @property
    def params(self) -> dict[str, Any]:
        return dict(zip(self._cell.parameters, self._values, strict=True))

    @property
    def start(self) -> dict[str, Any]:
        """Where the cell starts on its way to rest. It also fixes any conserved totals."""
        return dict(zip(self.states, self._start, strict=True))

    def with_params(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> "Model":
        """A model with these values changed. Pass a mapping for a name such as `lambda`."""
        changed = _updated(self.params, {**(values or {}), **named}, "parameter")
        return self.tree_unflatten((self._cell, self._labels), (changed, self._start))

    def with_start(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> "Model":
        """A model whose cell starts at these states."""
        changed = _updated(self.start, {**(values or {}), **named}, "state")
        return self.tree_unflatten((self._cell, self._labels), (self._values, changed))

    def _numbers(self) -> tuple[Any, Any]:
        """Parameter values and start, as compiled code takes them."""
        return _packed(self._values), _packed(self._start)

    def tree_flatten(self) -> tuple[tuple, tuple[Cell, Labels]]:
        return (self._values, self._start), (self._cell, self._labels)

    @classmethod
    def tree_unflatten(cls, static: tuple[Cell, Labels], leaves: tuple) -> "Model":
        model = object.__new__(cls)
        (model._cell, model._labels), (model._values, model._start) = static, leaves
        return model

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.tree_flatten() == other.tree_flatten()

    def __hash__(self) -> int:
        return hash(self._cell)

    def __repr__(self) -> str:
        params = listing(f"{name}={value}" for name, value in self.params.items())
        return f"Model({self.name!r}; states: {listing(self.states)}; parameters: {params})"


def assemble(cell: Cell, params: Values, start: Values, labels: Labels) -> Model:
    """A checked model. States that `start` leaves out begin at 1."""
    if not 0 < len(cell.states) <= limits.STATES:
        raise JaxfilterError(
            f"The model has {len(cell.states)} states. Give it from 1 to {limits.STATES} equations."
        )
    for name, count in Counter([*cell.readouts, *cell.parameters]).items():
        if count > 1:
            raise JaxfilterError(
                f"{name!r} is defined twice among the states, parameters and readouts. Rename one."
            )
    values = tuple(_scalar(params[name], f"The parameter {name}") for name in cell.parameters)
    begin = _updated(dict.fromkeys(cell.states, 1.0), start, "state")
    return Model.tree_unflatten((cell, labels), (values, begin))


def _packed(values: tuple[Any, ...]) -> Any:
    """One array crosses to the device faster; traced values stay apart, each with its own batch."""
    return tuple(map(as_real, values)) if any(map(is_traced, values)) else as_real(values)


def _updated(current: dict[str, Any], changes: Values, what: str) -> tuple[Any, ...]:
    for name, value in changes.items():
        current[resolve(name, current, what)] = _scalar(value, f"The {what} {name}")
    return tuple(current.values())


def _scalar(value: Any, what: str) -> Any:
    array = (
        value
        if is_traced(value)
        else np.asarray(value, object if isinstance(value, list) else None)
    )
    if array.shape != () or array.dtype.kind not in "iuf":
        shown = f"an array of shape {array.shape}" if array.shape else repr(value)
        if isinstance(value, str):
            raise JaxfilterError(
                f"{what} must be one real number, not the text {shown}. Remove the quotes."
            )
        raise JaxfilterError(
            f"{what} must be one real number, not {shown}. For many values use sweep or "
            "jax.vmap; for values that differ between cells, use apply."
        )
    if is_traced(value):
        return value
    if not math.isfinite(array):
        raise JaxfilterError(f"{what} is {value}. Give a finite number.")
    return float(array)


def _states_as_signals(x: Values, p: Values) -> Values:
    return x


def _no_readouts(x: Values, v: Values, p: Values) -> Values:
    return {}


def _function_cell(
    f: Callable,
    g: Callable | None,
    h: Callable | None,
    states: list[str],
    parameters: list[str],
    signals: Mapping[str, str],
) -> Cell:
    g, h = g or _states_as_signals, h or _no_readouts
    kinds = {name: resolve(kind, COUPLINGS, "coupling") for name, kind in signals.items()}
    scalar = jax.ShapeDtypeStruct((), real_dtype())
    x, v, p = (dict.fromkeys(names, scalar) for names in (states, kinds, parameters))

    def returned(label: str, function: Callable, wanted: Sequence[str], *args: Values) -> list[str]:
        try:
            result = jax.eval_shape(function, *args)
        except KeyError as error:
            raise JaxfilterError(
                f"{label} reads {error}, which is not among the states, signals or params given."
            ) from error
        if not isinstance(result, Mapping) or any(np.shape(r) for r in result.values()):
            raise JaxfilterError(f"{label} must return a dict of scalars by name.")
        if missing := [name for name in wanted if name not in result]:
            raise JaxfilterError(f"{label} returns nothing for {listing(missing)}. Add it.")
        return list(result)

    for name in returned("f", f, states, x, v, p):
        resolve(name, states, "state", " in what f returns")
    returned("g", g, list(kinds), x, p)
    readouts = returned("h", h, [], x, v, p)
    return Cell(f, g, h, states, parameters, kinds, readouts, key=(f, g, h))
