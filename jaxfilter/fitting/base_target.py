"""The base class of a fit's targets, and the three functions that each kind of target registers.

A target is a plain record, and a pytree, so that new values do not recompile.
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
    """How well a target is met. `residuals` are minimized, and `error` is held to the tolerance."""

    residuals: Float[Array, " residual"]
    error: Float[Array, ""]
    achieved: dict[str, Array]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class BaseTarget:
    """The fields that every target has."""

    weight: float = 1.0
    tolerance: float = 0.01


def checked(target: BaseTarget) -> BaseTarget:
    positive(target.weight, "A target's weight")
    positive(target.tolerance, "A target's tolerance")
    return target


@functools.singledispatch
def prepare(target: BaseTarget, solver: Solver) -> BaseTarget:
    """Check a target against the tissue, and return it with numbers alone as its leaves."""
    raise TypeError(type(target))


@functools.singledispatch
def wanted(target: BaseTarget) -> dict:
    """Return what a target asks for, by name."""
    raise TypeError(type(target))


@functools.singledispatch
def score(target: BaseTarget, response: SmoothResponse) -> Score:
    """Compare a filter with a prepared target."""
    raise TypeError(type(target))


def best_multiple(model: Array, wanted: Array) -> Array:
    """Scale `model` by the factor that fits `wanted` best in least squares."""
    return model * (model * wanted).sum() / (model**2).sum()


def misfit(model: Array, wanted: Array, size: Array) -> tuple[Array, Array]:
    """Return the residuals as shares of the norm of `size`, and their norm."""
    residuals = ((model - wanted) / jnp.sqrt((size**2).sum())).ravel()
    return residuals, jnp.sqrt((residuals**2).sum())
