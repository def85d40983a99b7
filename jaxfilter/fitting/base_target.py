"""What every target of a fit has. A target is a plain record, and a pytree so that new values do
not recompile. What a fit does with it is registered with the three functions here.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.fitting.response import Response
from jaxfilter.solvers.base import Solver
from jaxfilter.validation.arguments import positive

STATIC = {"static": True}  # the metadata of a field that is no leaf


class Score(NamedTuple):
    """`residuals` are minimized. `error` is relative, and is compared with the tolerance."""

    residuals: Float[Array, " residual"]
    error: Float[Array, ""]
    achieved: dict[str, Array]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Goal:
    weight: float = 1.0
    tolerance: float = 0.01


def checked(goal: Goal) -> Goal:
    positive(goal.weight, "A target's weight")
    positive(goal.tolerance, "A target's tolerance")
    return goal


@functools.singledispatch
def prepared(goal: Goal, solver: Solver) -> Goal:
    """The target, checked against the tissue, with numbers alone as its leaves."""
    raise TypeError(type(goal))


@functools.singledispatch
def wanted(goal: Goal) -> dict:
    """What it asks for, by name."""
    raise TypeError(type(goal))


@functools.singledispatch
def score(goal: Goal, response: Response) -> Score:
    raise TypeError(type(goal))


def best_multiple(model: Array, wanted: Array) -> Array:
    return model * (model * wanted).sum() / (model**2).sum()


def misfit(model: Array, wanted: Array, size: Array) -> tuple[Array, Array]:
    """Residuals as shares of the norm of `size`, and their norm."""
    residuals = ((model - wanted) / jnp.sqrt((size**2).sum())).ravel()
    return residuals, jnp.sqrt((residuals**2).sum())
