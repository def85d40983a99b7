"""`Model`: a cell's structure together with its parameter values."""

import dataclasses
import inspect
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.cell.cell import Cell, Values
from jaxfilter.cell.meanings import Meanings
from jaxfilter.cell.parser import COUPLINGS
from jaxfilter.cell.start import Formulas, parameters_read, shifted_to, start_values
from jaxfilter.cell.totals import Totals
from jaxfilter.errors import JaxfilterError, join_names, match_name
from jaxfilter.runtime.tracing import Numeric, Scalar, as_real, is_traced, real_dtype
from jaxfilter.validation import limits
from jaxfilter.validation.arguments import unmasked


@dataclasses.dataclass(frozen=True)
class Labels:
    """What a model says of itself. `readout` and `input` are the command line's defaults."""

    name: str = "model"
    description: str = ""
    readout: str | None = None
    input: str | None = None
    meanings: Meanings = dataclasses.field(default_factory=Meanings, compare=False, repr=False)


Start = Mapping[str, Scalar | str]
Packed = Array | tuple[Array, ...]  # numbers, as compiled code takes them


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Definition:
    """What a `Model` is made of, as the package passes it around."""

    values: tuple[Scalar, ...]
    given_start: tuple[Scalar, ...]  # 0 where a formula gives it
    cell: Cell = dataclasses.field(metadata={"static": True})
    labels: Labels = dataclasses.field(metadata={"static": True})
    formulas: Formulas = dataclasses.field(default=(), metadata={"static": True})

    @property
    def start(self) -> tuple[Scalar, ...]:
        return start_values(self.cell, self.formulas, self.values, self.given_start)

    @property
    def written_start(self) -> dict[str, Scalar | str]:
        return dict(zip(self.cell.states, self.given_start, strict=True)) | dict(self.formulas)

    def moving_parameters(self, totals: Totals) -> set[str]:
        """Those that can move the homogeneous steady state, through the rates or the start."""
        indices = totals.moving_parameters | parameters_read(self.cell, self.formulas)
        return {self.cell.parameters[i] for i in indices}

    @property
    def params(self) -> dict[str, Scalar]:
        return dict(zip(self.cell.parameters, self.values, strict=True))

    def with_params(self, changes: Values) -> "Definition":
        return dataclasses.replace(self, values=_updated(self.params, changes, "parameter"))

    def with_columns(self, columns: Mapping[str, Numeric]) -> "Definition":
        """For a batch: with an array of values for each parameter that has one."""
        values = (columns.get(name, value) for name, value in self.params.items())
        return dataclasses.replace(self, values=tuple(values))

    def start_columns(self, count: int) -> Float[Array, "state set"]:
        """The start of each of a batch of parameter sets."""
        return jnp.stack([jnp.broadcast_to(as_real(x), count) for x in self.start])

    def with_start(self, changes: Start) -> "Definition":
        start = self.written_start
        for name, value in changes.items():
            start[match_name(name, start, "state")] = (
                value if isinstance(value, str) else _scalar(value, f"The state {name}")
            )
        formulas = tuple((name, text) for name, text in start.items() if isinstance(text, str))
        given = tuple(0.0 if isinstance(value, str) else value for value in start.values())
        return dataclasses.replace(self, given_start=given, formulas=formulas)

    def starting_at(self, x: Sequence[Scalar], totals: Totals) -> "Definition":
        """From this steady state. Totals go on following the parameters that set them."""
        start = self.start
        begin = [float(start[i] if i in totals.aside else v) for i, v in enumerate(x)]
        formulas = self.formulas if totals.replaced else ()
        texts = shifted_to(self.cell, formulas, self.values, begin)
        return self.with_start(dict(zip(self.cell.states, begin, strict=True)) | texts)

    def checked(self) -> "Definition":
        start = self.start
        for name, text in self.formulas:
            _scalar(start[self.cell.states.index(name)], f"The start of {name}, {text},")
        return self

    def numbers(self) -> tuple[Packed, Packed]:
        """The parameters' values, and the start."""
        return _packed(self.values), _packed(self.start)

    def model(self) -> "Model":
        return Model.tree_unflatten(
            (self.cell, self.labels, self.formulas), (self.values, self.given_start)
        )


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
        states: the names, or a mapping from them to where the cell starts (1): a number, or an
            expression of the parameters.
        params: the value of each parameter.
        signals: for each signal, "laplacian", "neighbor_mean", "ddx", "ddy" or "ddz".
        name: for summaries and pictures.
    """

    __slots__ = ("_definition",)

    def __init__(
        self,
        f: Callable[[Values, Values, Values], Values],
        g: Callable[[Values, Values], Values] | None = None,
        h: Callable[[Values, Values, Values], Values] | None = None,
        *,
        states: Sequence[str] | Mapping[str, float | str],
        params: Mapping[str, float] | None = None,
        signals: Mapping[str, str] | None = None,
        name: str = "model",
    ) -> None:
        states = [states] if isinstance(states, str) else states
        states = states if isinstance(states, Mapping) else _names(states, "states")
        params, signals = (
            _by_name(params, "params", "1.0"),
            _by_name(signals, "signals", '"laplacian"'),
        )
        if not isinstance(name, str):
            raise JaxfilterError(f"The model's name must be text, not {name!r}.")
        cell = _function_cell(f, g, h, _names(states, "states"), list(params), signals)
        start = states if isinstance(states, Mapping) else {}
        self._definition = assemble(cell, params, start, Labels(name))

    @property
    def name(self) -> str:
        return self._definition.labels.name

    @property
    def description(self) -> str:
        return self._definition.labels.description

    @property
    def states(self) -> tuple[str, ...]:
        return self._definition.cell.states

    @property
    def readouts(self) -> tuple[str, ...]:
        """The states, then the further readouts."""
        return self._definition.cell.readouts

    @property
    def signals(self) -> dict[str, str]:
        """How each signal travels: the function's name, or "flux" for a term inside div."""
        return dict(self._definition.cell.signals)

    @property
    def params(self) -> dict[str, Any]:
        return self._definition.params

    @property
    def start(self) -> dict[str, Any]:
        """Where the cell starts on its way to rest. It also fixes any conserved totals."""
        values = (v if is_traced(v) or np.ndim(v) else float(v) for v in self._definition.start)
        return dict(zip(self.states, values, strict=True))

    def with_params(self, values: Values | None = None, /, **named: Scalar) -> "Model":
        """A model with these values changed. Pass a mapping for a name such as `lambda`."""
        changes = _by_name(values, "The parameters", "1.0") | named
        return self._definition.with_params(changes).checked().model()

    def with_start(self, values: Start | None = None, /, **named: Scalar | str) -> "Model":
        """A model whose cell starts at these states: numbers, or expressions of the parameters."""
        changes = _by_name(values, "The start", "1.0") | named
        return self._definition.with_start(changes).checked().model()

    def tree_flatten(self) -> tuple[tuple, tuple[Cell, Labels, Formulas]]:
        inner = self._definition
        return (inner.values, inner.given_start), (inner.cell, inner.labels, inner.formulas)

    @classmethod
    def tree_unflatten(cls, static: tuple[Cell, Labels, Formulas], leaves: tuple) -> "Model":
        self = object.__new__(cls)
        self._definition = Definition(leaves[0], leaves[1], *static)
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.tree_flatten() == other.tree_flatten()

    def __hash__(self) -> int:
        return hash(self._definition.cell)

    def __repr__(self) -> str:
        params = join_names(f"{name}={value}" for name, value in self.params.items())
        return f"Model({self.name!r}; states: {join_names(self.states)}; parameters: {params})"

    def _repr_html_(self) -> str:
        from jaxfilter.cell.display import model_html

        cell, labels = self._definition.cell, self._definition.labels
        return model_html(cell, (labels.name, labels.description), self.params, labels.meanings)


def definition_of(model: Model) -> Definition:
    if not isinstance(model, Model):
        raise JaxfilterError(
            f"Expected a model, not {type(model).__name__}. Get one from jf.load_model or jf.Model."
        )
    return model._definition  # noqa: SLF001


def assemble(cell: Cell, params: Values, start: Start, labels: Labels) -> Definition:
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
    return Definition(values, (1.0,) * len(cell.states), cell, labels).with_start(start).checked()


def _names(given: Iterable[str], what: str) -> list[str]:
    names = list(given) if np.iterable(given) else [None]
    if not all(isinstance(name, str) for name in names):
        raise JaxfilterError(f'{what} must hold names, such as "u" and "v", not {given!r:.80}.')
    return names  # type: ignore[return-value]


def _by_name(given: Mapping[str, Any] | None, what: str, example: str) -> dict[str, Any]:
    if given is None or (isinstance(given, list | tuple) and not given):
        return {}
    if not hasattr(given, "keys"):
        raise JaxfilterError(
            f'{what} must be a dict by name, such as {{"a": {example}}}, not '
            f"{type(given).__name__}."
        )
    return {name: given[name] for name in _names(given.keys(), what)}


def _packed(values: tuple[Scalar, ...]) -> Packed:
    """One array crosses to the device faster; traced values stay apart, each with its own batch."""
    return tuple(map(as_real, values)) if any(map(is_traced, values)) else as_real(values)


def _updated(current: dict[str, Scalar], changes: Values, what: str) -> tuple[Scalar, ...]:
    for name, value in changes.items():
        current[match_name(name, current, what)] = _scalar(value, f"The {what} {name}")
    return tuple(current.values())


def _scalar(value: Scalar, what: str) -> Scalar:
    array = (
        value
        if isinstance(value, jax.core.Tracer)
        else np.asarray(unmasked(value), object if isinstance(value, list | tuple) else None)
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
    for label, function in (("f", f), ("g", g), ("h", h)):
        if not callable(function) and (label == "f" or function is not None):
            raise JaxfilterError(
                f"{label} must be a function, not {type(function).__name__}. For equations as "
                "text, write a model file and use jf.load_model."
            )
    g, h = g or _states_as_signals, h or _no_readouts
    kinds = {name: match_name(kind, COUPLINGS, "coupling") for name, kind in signals.items()}
    scalar = jax.ShapeDtypeStruct((), real_dtype())
    x, v, p = (dict.fromkeys(names, scalar) for names in (states, kinds, parameters))

    def returned(label: str, function: Callable, wanted: Sequence[str], *args: dict) -> list[str]:
        try:
            inspect.signature(function, follow_wrapped=False).bind(*args)
        except TypeError:
            usual = "x, p" if label == "g" else "x, v, p"
            raise JaxfilterError(f"{label} must take the arguments ({usual}).") from None
        except ValueError:  # it has no signature to look at
            pass
        try:
            result = jax.eval_shape(function, *args)
        except KeyError as error:
            raise JaxfilterError(
                f"{label} reads {error}, which is not among the states, signals or params given."
            ) from error
        if not isinstance(result, Mapping) or any(np.shape(r) for r in result.values()):
            raise JaxfilterError(f"{label} must return a dict of scalars by name.")
        if missing := [name for name in wanted if name not in result]:
            raise JaxfilterError(f"{label} returns nothing for {join_names(missing)}. Add it.")
        return list(result)

    for name in returned("f", f, states, x, v, p):
        match_name(name, states, "state", " in what f returns")
    returned("g", g, list(kinds), x, p)
    readouts = returned("h", h, [], x, v, p)
    return Cell(f, lambda x, _, p: g(x, p), h, states, parameters, kinds, readouts, key=(f, g, h))
