"""Whether a pattern shows the wavelength that it was fitted to, and the search for one that does.

Many parameters may put the gain's peak at a wavelength. With most of them it is a slight rise,
which all the other modes together drown.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilter.fitting.goal import Goal
from jaxfilter.fitting.objective import Numbers
from jaxfilter.fitting.search import Best, Found
from jaxfilter.fitting.targets import PreparedWavelength

# The least with which a wavelength is seen, and the least that a fit aims for.
_SEEN = {"variance_share": 0.4, "prominence": 2**0.5}
_AIMED = {"variance_share": 0.6, "prominence": 1.6}
_MOST_PROMINENCE = 30.0  # more only says that the gain passes through zero there
_ENOUGH = 0.98  # of an aim
_MOST_STEPS = 100

Places = Float[np.ndarray, "start free"]
Descend = Callable[[Numbers, Places, int], Found]


def most_prominent(
    descend: Descend, numbers: Numbers, first: Places, found: Found, steps: int
) -> Found:
    """`found`, with a best place that meets the targets too, but has a more prominent peak.

    The model's own values are the `first` of the places.
    """
    if not (found.best.met and any(isinstance(g, PreparedWavelength) for g in numbers.goals)):
        return found
    own = descend(numbers, first[[0] * len(first)], 0).best
    goals = tuple(
        _with_aims(goal, achieved if own.shortfall == 0 else _AIMED)
        for goal, achieved in zip(numbers.goals, own.at.achieved, strict=True)
    )
    if (before := _attained(goals, found.best)) >= _ENOUGH:
        return found
    places = np.concatenate([first[:1], found.best.unit[None], first[1:]])[: len(first)]
    steps = min(steps, _MOST_STEPS)
    drawn = descend(numbers._replace(goals=goals), places, steps).best
    # Where the aims are out of reach they have pulled at the targets, which are now met alone.
    best = descend(numbers, np.tile(drawn.unit, (len(first), 1)), steps).best
    return (
        found._replace(best=best) if best.met and _attained(goals, best) > 1.01 * before else found
    )


def _with_aims(goal: Goal, own: Mapping[str, Any]) -> Goal:
    if not isinstance(goal, PreparedWavelength):
        return goal
    share, prominence = (np.fmax(own[name], least) for name, least in _AIMED.items())
    prominence = min(prominence, _MOST_PROMINENCE) if goal.sharpness is None else 0.0
    return dataclasses.replace(goal, least_share=share, least_prominence=prominence)


def _attained(goals: tuple[Goal, ...], best: Best) -> float:
    """The product of the shares of the aims that are reached."""
    product = 1.0
    for goal, achieved in zip(goals, best.at.achieved, strict=True):
        if isinstance(goal, PreparedWavelength):
            for name, aim in zip(_AIMED, (goal.least_share, goal.least_prominence), strict=True):
                product *= 1 if achieved[name] >= aim else float(achieved[name] / aim)
    return product


def is_seen(achieved: Mapping[str, Any]) -> bool:
    return all(achieved[name] >= least for name, least in _SEEN.items())


def described(achieved: Mapping[str, Any]) -> str:
    share, prominence = (achieved[name] for name in _SEEN)
    text = f"{share:.0%} of the variance lies within an octave of the peak"
    if is_seen(achieved):
        return f"From a white prepattern, {text}."
    return (
        f"But the pattern would not show this wavelength: {text}, and the gain there is "
        f"{prominence:.3g} times that at twice the wavelength. Widen the bounds, or free a "
        "parameter that brings the tissue nearer to its Turing threshold."
    )
