"""`Model`, the public class for a cell's equations and parameters, and its inner `Definition`."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.cell.cell import Cell, Values
from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.cell.function_cell import function_cell
from jaxfilter.cell.initial_conditions import Formulas, parameters_read, shifted_to, start_values
from jaxfilter.cell.parameter_notes import ParameterNotes
from jaxfilter.errors import JaxfilterError, join_names, match_name
from jaxfilter.runtime.tracing import Numeric, Scalar, as_real, is_traced
from jaxfilter.validation import limits
from jaxfilter.validation.arguments import unmasked


@dataclasses.dataclass(frozen=True)
class Labels:
    """A model's descriptive metadata. `readout` and `input` are the command line's defaults."""

    name: str = "model"
    description: str = ""
    readout: str | None = None
    input: str | None = None
    meanings: ParameterNotes = dataclasses.field(
        default_factory=ParameterNotes, compare=False, repr=False
    )


Start = Mapping[str, Scalar | str]
Packed = Array | tuple[Array, ...]  # numbers, as compiled code takes them


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Definition:
    """The content of a `Model`: its cell, parameter values, initial condition and labels.

    Internal code passes this pytree around, so that `Model` exposes only the public interface.
    """

    values: tuple[Scalar, ...]
    given_start: tuple[Scalar, ...]  # 0 where a formula gives it
    cell: Cell = dataclasses.field(metadata={"static": True})
    labels: Labels = dataclasses.field(metadata={"static": True})
    formulas: Formulas = dataclasses.field(default=(), metadata={"static": True})

    @property
    def start(self) -> tuple[Scalar, ...]:
        """The initial state, with formulas evaluated at the current parameters."""
        return start_values(self.cell, self.formulas, self.values, self.given_start)

    @property
    def written_start(self) -> dict[str, Scalar | str]:
        """Each state's initial condition as it was given: a number or a formula."""
        return dict(zip(self.cell.states, self.given_start, strict=True)) | dict(self.formulas)

    def moving_parameters(self, totals: ConservationLaws) -> set[str]:
        """Return the parameters that can move the steady state, by the rates or the start."""
        indices = totals.moving_parameters | parameters_read(self.cell, self.formulas)
        return {self.cell.parameters[i] for i in indices}

    @property
    def params(self) -> dict[str, Scalar]:
        return dict(zip(self.cell.parameters, self.values, strict=True))

    def with_params(self, changes: Values) -> "Definition":
        params = self.params
        for name, value in changes.items():
            params[match_name(name, params, "parameter")] = _scalar(value, f"The parameter {name}")
        return dataclasses.replace(self, values=tuple(params.values()))

    def with_columns(self, columns: Mapping[str, Numeric]) -> "Definition":
        """Return a batch of parameter sets, with an array of values for the named parameters."""
        values = (columns.get(name, value) for name, value in self.params.items())
        return dataclasses.replace(self, values=tuple(values))

    def start_columns(self, count: int) -> Float[Array, "state set"]:
        """Return the initial state of each of a batch of `count` parameter sets."""
        return jnp.stack([jnp.broadcast_to(as_real(x), count) for x in self.start])

    def with_start(self, changes: Start) -> "Definition":
        start = self.written_start
        for name, value in changes.items():
            checked = value if isinstance(value, str) else _scalar(value, f"The state {name}")
            start[match_name(name, start, "state")] = checked
        formulas = tuple((name, text) for name, text in start.items() if isinstance(text, str))
        given = tuple(0.0 if isinstance(value, str) else value for value in start.values())
        return dataclasses.replace(self, given_start=given, formulas=formulas)

    def starting_at(self, x: Sequence[Scalar], totals: ConservationLaws) -> "Definition":
        """Return a copy that starts at the steady state `x`.

        Sink states keep their start. Conserved totals still vary with the parameters that set them.
        """
        start = self.start
        begin = [float(start[i] if i in totals.aside else v) for i, v in enumerate(x)]
        formulas = self.formulas if totals.replaced else ()
        texts = shifted_to(self.cell, formulas, self.values, begin)
        return self.with_start(dict(zip(self.cell.states, begin, strict=True)) | texts)

    def checked(self) -> "Definition":
        """Return `self`, after checking that each formula of the start gives a finite number."""
        start = self.start
        for name, text in self.formulas:
            _scalar(start[self.cell.states.index(name)], f"The start of {name}, {text},")
        return self

    def numbers(self) -> tuple[Packed, Packed]:
        """Return the parameter values and the initial state, as arguments for compiled code."""
        return _packed(self.values), _packed(self.start)

    def model(self) -> "Model":
        """Wrap this definition in a public `Model`."""
        static = self.cell, self.labels, self.formulas
        return Model.tree_unflatten(static, (self.values, self.given_start))


@jax.tree_util.register_pytree_node_class
class Model:
    r"""The equations of one cell, the signals that it exchanges, and the values of its parameters.

    $$
    dx/dt = f(x, v, p), \qquad w = g(x, p), \qquad y = h(x, v, p)
    $$

    Here $x$ are the states, $p$ the parameters and $y$ the readouts. Each cell sends the signals
    $w$ and receives $v$, which is $w$ after a spatial operator of the tissue, such as its
    Laplacian. The functions take and return dicts of scalars by name, and must be traceable by JAX.
    `load_model` builds a model from a file instead.

    A model is an immutable pytree whose leaves are its parameter values and initial state, so it
    can be passed through `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        f: `f(x, v, p)` returns the time derivative of each state.
        g: `g(x, p)` returns the value of each sent signal. By default, a signal is the state of the
            same name.
        h: `h(x, v, p)` returns further readouts. Every state is a readout already.
        states: the names of the states, which then start at 1; or a mapping from each name to its
            initial value, a number or an expression of the parameters.
        params: the value of each parameter, a finite real number.
        signals: the operator of each signal: "laplacian" for diffusion, "neighbor_mean" for
            contact, or "ddx", "ddy" or "ddz" for a first derivative.
        name: the name shown in summaries and figures.

    Raises:
        JaxfilterError: if a name is defined twice, a value is not a finite number, or a function
            has the wrong signature, reads an unknown name or omits a result.

    Examples:
        >>> import jaxfilter as jf
        >>> def f(x, v, p):
        ...     return {"c": p["source"] - p["decay"] * x["c"] + p["D"] * v["c"]}
        >>> params = {"source": 1, "decay": 0.5, "D": 2}
        >>> jf.Model(f, states=["c"], params=params, signals={"c": "laplacian"}, name="morphogen")
        Model('morphogen'; states: c; parameters: source=1.0, decay=0.5, D=2.0)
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
        params = _by_name(params, "params", "1.0")
        signals = _by_name(signals, "signals", '"laplacian"')
        if not isinstance(name, str):
            raise JaxfilterError(f"The model's name must be text, not {name!r}.")
        cell = function_cell(f, g, h, _names(states, "states"), list(params), signals)
        start = states if isinstance(states, Mapping) else {}
        self._definition = assemble(cell, params, start, Labels(name))

    @property
    def name(self) -> str:
        """The name shown in summaries and figures."""
        return self._definition.labels.name

    @property
    def description(self) -> str:
        """The description from the model's file, or an empty string."""
        return self._definition.labels.description

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order that arrays of states use."""
        return self._definition.cell.states

    @property
    def readouts(self) -> tuple[str, ...]:
        """The names of all outputs: the states, followed by the further readouts."""
        return self._definition.cell.readouts

    @property
    def signals(self) -> dict[str, str]:
        """The spatial operator of each signal, by the signal's name.

        The operator is "laplacian", "neighbor_mean", "ddx", "ddy", "ddz", or "flux" for a term
        inside `div`. In a model file, a signal is named as it is written, such as "laplacian(bmp)".
        """
        return dict(self._definition.cell.signals)

    @property
    def params(self) -> dict[str, Any]:
        """The value of each parameter, in a new dict. Use `with_params` to change one."""
        return self._definition.params

    @property
    def start(self) -> dict[str, Any]:
        """The initial value of each state, with expressions evaluated at the current parameters.

        The search for the steady state begins here, so the start selects among several steady
        states. It also sets the total of each conservation law.
        """
        values = (v if is_traced(v) or np.ndim(v) else float(v) for v in self._definition.start)
        return dict(zip(self.states, values, strict=True))

    def with_params(self, values: Values | None = None, /, **named: Scalar) -> "Model":
        """Return a copy of the model with some parameters changed. The copy shares compiled code.

        Args:
            values: new values by name. Use this for a name that is no Python identifier or is a
                keyword, such as `lambda`.
            **named: new values as keywords, which take precedence. Each is a real scalar, and may
                be traced by JAX.

        Returns:
            The new model. Initial values that are expressions follow the new parameters.

        Raises:
            JaxfilterError: if a name is unknown, or a value is not one finite real number.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("source-diffusion-decay")
            >>> model.with_params(D=5).params["D"], model.params["D"]
            (5.0, 3.0)
        """
        changes = _by_name(values, "The parameters", "1.0") | named
        return self._definition.with_params(changes).checked().model()

    def with_start(self, values: Start | None = None, /, **named: Scalar | str) -> "Model":
        """Return a copy of the model with some initial values changed.

        Args:
            values: new initial values by the state's name.
            **named: new initial values as keywords, which take precedence. Each is a real scalar,
                or an expression of the parameters as a string.

        Returns:
            The new model.

        Raises:
            JaxfilterError: if a name is unknown, an expression is invalid, or a value is not one
                finite real number.

        Examples:
            >>> import jaxfilter as jf
            >>> model = jf.load_model("source-diffusion-decay").with_start(c="source/decay")
            >>> model.with_params(source=6, decay=2).start
            {'c': 3.0}
        """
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
    """Return the `Definition` inside a model, or raise if the argument is no `Model`."""
    if not isinstance(model, Model):
        raise JaxfilterError(
            f"Expected a model, not {type(model).__name__}. Get one from jf.load_model or jf.Model."
        )
    return model._definition  # noqa: SLF001


def assemble(cell: Cell, params: Values, start: Start, labels: Labels) -> Definition:
    """Validate the parts of a model, and combine them. States missing from `start` begin at 1."""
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
    """Return an optional mapping with string keys as a dict, or raise."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return {}
    if not hasattr(given, "keys"):
        raise JaxfilterError(
            f'{what} must be a dict by name, such as {{"a": {example}}}, not '
            f"{type(given).__name__}."
        )
    return {name: given[name] for name in _names(given.keys(), what)}


def _packed(values: tuple[Scalar, ...]) -> Packed:
    """Pack values into one array, which transfers faster, unless some are traced.

    Traced values stay separate, so that under `vmap` only those that vary are batched.
    """
    return tuple(map(as_real, values)) if any(map(is_traced, values)) else as_real(values)


def _scalar(value: Scalar, what: str) -> Scalar:
    """Return a finite real number as a float and a traced scalar as it is, or raise."""
    dtype = object if isinstance(value, list | tuple) else None  # a list may be ragged
    array = value if isinstance(value, jax.core.Tracer) else np.asarray(unmasked(value), dtype)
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
