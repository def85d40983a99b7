"""What a fit found."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfilter.cell.model import Model
from jaxfilter.errors import join_names


def _format_values(values: Mapping[str, Any]) -> str:
    return join_names(
        f"{k} = {v:.5g}" if np.ndim(v) == 0 else f"{k} = [{np.size(v)} values]"
        for k, v in values.items()
    )


class Outcome(NamedTuple):
    """How one target fared. `error` is relative."""

    target: str
    wanted: dict[str, Any]
    achieved: dict[str, Any]
    error: float
    met: bool

    def __repr__(self) -> str:
        return (
            f"{self.target}: wanted {_format_values(self.wanted)}; achieved "
            f"{_format_values(self.achieved)} (error {self.error:.2%})"
        )


class Optimum(NamedTuple):
    params: dict[str, float]
    loss: float
    success: bool


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit`.

    Attributes:
        model: with the best parameters found, or the closest if the fit failed.
        success: whether it is stable, by the margin, and meets every target.
        message: says so, or why not; and for a `Wavelength`, whether a pattern would show it.
        params: the fitted values of the free parameters.
        outcomes: for each target, what was wanted and achieved.
        growth_rate: the largest at any wavelength that the tissue spans.
        loss_history: the least loss of a stable start after each step; inf while there is none.
        alternatives: other distinct optima, each with `params`, `loss` and `success`.
        at_bounds: "lower" or "upper", for each parameter that sits on a bound.
        undetermined: directions in which the targets do not change, to first order. Each gives
            the change in a parameter's logarithm, or in its value if its bounds are not positive.
            An optax optimizer leaves it empty.
    """

    model: Model
    success: bool
    message: str
    params: dict[str, float]
    outcomes: list[Outcome]
    growth_rate: float
    loss_history: np.ndarray
    alternatives: list[Optimum]
    at_bounds: dict[str, str]
    undetermined: list[dict[str, float]]

    def __repr__(self) -> str:
        lines = [
            self.message,
            f"Parameters: {_format_values(self.params)}",
            *map(str, self.outcomes),
        ]
        lines.append(f"Largest growth rate: {self.growth_rate:.4g}")
        if self.at_bounds:
            lines.append(
                "On a bound: "
                + join_names(f"{name} ({side})" for name, side in self.at_bounds.items())
            )
        for direction in self.undetermined:
            lines.append(
                "Not determined: the direction "
                + join_names(f"{k} {v:+.2f}" for k, v in direction.items())
            )
        if self.alternatives:
            lines.append(f"Other optima: {len(self.alternatives)}")
        return "\n".join(lines)
