"""What every target of a fit has. A target is a plain record, and a pytree so that new values do
not recompile. What a fit does with it is registered with the three functions here.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.fitting.response import SmoothResponse
from jaxfilter.solvers.base import Solver
from jaxfilter.validation.arguments import positive

STATIC = {"static": True}  # the metadata of a field that is no leaf


class Score(NamedTuple):
    """`residuals` are minimized. `error` is relative, and is compared with the tolerance."""

    residuals: Float[Array, " residual"]
    error: Float[Array, ""]
    achieved: dict[str, Array]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class BaseTarget:
    weight: float = 1.0
    tolerance: float = 0.01


def checked(target: BaseTarget) -> BaseTarget:
    positive(target.weight, "A target's weight")
    positive(target.tolerance, "A target's tolerance")
    return target


@functools.singledispatch
def prepare(target: BaseTarget, solver: Solver) -> BaseTarget:
    """The target, checked against the tissue, with numbers alone as its leaves."""
    raise TypeError(type(target))


@functools.singledispatch
def wanted(target: BaseTarget) -> dict:
    """What it asks for, by name."""
    raise TypeError(type(target))


@functools.singledispatch
def score(target: BaseTarget, response: SmoothResponse) -> Score:
    raise TypeError(type(target))


def best_multiple(model: Array, wanted: Array) -> Array:
    return model * (model * wanted).sum() / (model**2).sum()


def misfit(model: Array, wanted: Array, size: Array) -> tuple[Array, Array]:
    """Residuals as shares of the norm of `size`, and their norm."""
    residuals = ((model - wanted) / jnp.sqrt((size**2).sum())).ravel()
    return residuals, jnp.sqrt((residuals**2).sum())
