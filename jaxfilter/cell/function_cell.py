"""Construction of a `Cell` from the Python functions f, g and h that a user gives `Model`."""

import inspect
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np

from jaxfilter.cell.cell import Cell, Values
from jaxfilter.cell.parser import COUPLINGS
from jaxfilter.errors import JaxfilterError, join_names, match_name
from jaxfilter.runtime.tracing import real_dtype


def _states_as_signals(x: Values, p: Values) -> Values:
    return x


def _no_readouts(x: Values, v: Values, p: Values) -> Values:
    return {}


def function_cell(
    f: Callable,
    g: Callable | None,
    h: Callable | None,
    states: list[str],
    parameters: list[str],
    signals: Mapping[str, str],
) -> Cell:
    """Build a `Cell` from Python functions, after checking their signatures and results."""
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
