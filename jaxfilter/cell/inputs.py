"""The inputs of the linearized model, parsed from the forms in which users name them.

An input perturbs a parameter, adds a term to a state's equation, or is a weighted sum of those.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfilter.cell.cell import Cell
from jaxfilter.cell.molecular_noise import Molecular, molecular_noise_of
from jaxfilter.errors import JaxfilterError, match_name
from jaxfilter.runtime.tracing import Scalar, as_real, is_traced
from jaxfilter.validation.arguments import finite

Input = str | Mapping[str, Scalar]
Noise = Input | Molecular
MOLECULES = "molecular noise"  # as a source's name, with the weight 1 / sqrt(volume)
FrozenInput = tuple[tuple[str, float], ...]  # an input's names and weights, hashable


class Sources(NamedTuple):
    """A matrix of input weights: input j perturbs `names[i]` by `weights[i][j]`.

    Each name is a parameter, a state or `MOLECULES`.
    """

    names: tuple[str, ...]
    weights: tuple[tuple[Array, ...], ...]

    def apart(self) -> "tuple[Sources, Array | None]":
        """Return the inputs without molecular noise, and that noise's weight or None."""
        rows = dict(zip(self.names, self.weights, strict=True))
        row = rows.pop(MOLECULES, None)
        weight = None if row is None else sum(row[1:], row[0])
        return Sources(tuple(rows), tuple(rows.values())), weight


def input_name(cell: Cell, name: object) -> str:
    """Return `name` if it is a parameter or a state, and raise otherwise."""
    return match_name(name, (*cell.parameters, *cell.states), "input")


def sources(cell: Cell, inputs: Noise | Sequence[Noise]) -> Sources:
    """Validate one input or a list of them, and return their weights with a column for each."""
    columns: list[dict[str, Array]] = []
    for item in inputs if isinstance(inputs, list | tuple) else [inputs]:
        if isinstance(item, Molecular):
            molecular_noise_of(cell).warn_of_silent_terms()
            if any(MOLECULES in column for column in columns):
                raise JaxfilterError("A cell has one volume. Give Molecular once.")
            item = {MOLECULES: item.volume**-0.5}
        weights = item if isinstance(item, Mapping) else {input_name(cell, item): 1.0}
        columns.append(
            {
                k if k == MOLECULES else input_name(cell, k): _weight(k, w)
                for k, w in weights.items()
            }
        )
    if not columns or not all(columns):
        raise JaxfilterError("No input was given. Name at least one parameter or state.")
    names = tuple(dict.fromkeys(name for column in columns for name in column))
    zero = as_real(0.0)
    return Sources(names, tuple(tuple(c.get(name, zero) for c in columns) for name in names))


def one_source(cell: Cell, input: Input) -> Sources:
    """Validate a single deterministic input, as a transfer function needs."""
    if isinstance(input, list | tuple):
        raise JaxfilterError(
            "This takes one input, not a list. For one source that several names share, "
            "give a mapping such as {'a': 1, 'b': 1}."
        )
    if isinstance(input, Molecular):
        raise JaxfilterError(
            "Molecular noise has a variance, but no gain. Name a parameter or state."
        )
    return sources(cell, input)


def _weight(name: str, value: Scalar) -> Array:
    if not (is_traced(value) and np.ndim(value) == 0):
        finite(value, f"The weight of the input {name}")
    return as_real(value)


def freeze_inputs(given: Sources) -> tuple[FrozenInput, ...]:
    """Return each input as hashable (name, weight) pairs, for use as a static argument."""
    columns = zip(*given.weights, strict=True)
    return tuple(tuple(zip(given.names, map(float, column), strict=True)) for column in columns)
