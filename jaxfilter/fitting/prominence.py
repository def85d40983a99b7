"""Whether a pattern would show the wavelength that was fitted, and the search for one that does.

Many parameter sets may put the gain's peak at a wavelength. With most of them it is a slight rise,
which all the other modes together drown. So a second search has soft aims for the peak's
prominence.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilter.fitting.base_target import BaseTarget
from jaxfilter.fitting.lm_search import BestPoint, SearchResult
from jaxfilter.fitting.objective import FitData
from jaxfilter.fitting.targets import PreparedWavelength

# The least with which a wavelength is seen, and the least that a fit aims for.
_SEEN = {"variance_share": 0.4, "prominence": 2**0.5}
_AIMED = {"variance_share": 0.6, "prominence": 1.6}
_MAX_PROMINENCE = 30.0  # more only says that the gain passes through zero there
_GAIN_KEPT, _GAIN_LOST = 0.9, 0.01  # of the model's own peak gain, and of that aim
_ENOUGH = 0.98  # of an aim
# for that second search, which only improves a fit that has succeeded
_MAX_STEPS, _PATIENCE = 80, 6

Places = Float[np.ndarray, "start free"]
Descend = Callable[[FitData, Places, int], SearchResult]


def with_aims(
    descend: Descend, numbers: FitData, first: Places, best: BestPoint
) -> tuple[BaseTarget, ...]:
    """Return the targets with aims as prominent as the model's own peak, which is at `first[0]`."""
    own = descend(numbers, first[[0] * len(first)], 0).best
    usable = own.at.achieved if own.shortfall == 0 else [a | _AIMED for a in best.at.achieved]
    return tuple(map(_with_aims, numbers.targets, usable))


def most_prominent(
    descend: Descend,
    numbers: FitData,
    targets: tuple[BaseTarget, ...],
    first: Places,
    found: SearchResult,
    steps: int,
) -> SearchResult:
    """Return `found` with a best point that meets the targets, and comes nearer to the aims."""
    if (before := _attained(targets, found.best)) >= _ENOUGH:
        return found
    places = np.concatenate([first[:1], found.best.unit[None], first[1:]])[: len(first)]
    steps = min(steps, _MAX_STEPS)
    drawn = descend(numbers._replace(targets=targets, patience=_PATIENCE), places, steps).best
    # Where the aims are out of reach they have pulled at the targets, which are now met alone.
    best = descend(numbers, np.tile(drawn.unit, (len(first), 1)), steps).best
    is_better = best.met and _attained(targets, best) > 1.01 * before
    return found._replace(best=best) if is_better else found


def _with_aims(target: BaseTarget, own: Mapping[str, Any]) -> BaseTarget:
    if not isinstance(target, PreparedWavelength):
        return target
    share, prominence = (np.fmax(own[name], least) for name, least in _AIMED.items())
    prominence = min(prominence, _MAX_PROMINENCE) if target.sharpness is None else 0.0
    gain = _GAIN_KEPT * own["peak_gain"] if target.peak_gain is None else 0.0
    aims = {"least_share": share, "least_prominence": prominence, "least_gain": gain}
    return dataclasses.replace(target, **aims)


def _attained(targets: tuple[BaseTarget, ...], best: BestPoint) -> float:
    """Return the product of the shares of the aims that are reached."""
    product = 1.0
    for target, achieved in zip(targets, best.at.achieved, strict=True):
        if isinstance(target, PreparedWavelength):
            for name, aim in target.aims.items():
                product *= 1 if achieved[name] >= aim else float(achieved[name] / aim)
    return product


def verdict(target: PreparedWavelength, achieved: Mapping[str, Any]) -> tuple[bool, str]:
    """Whether the wavelength would be seen, and a sentence that says so."""
    share, prominence = (achieved[name] for name in _SEEN)
    text = f"{share:.0%} of the variance lies within an octave of the peak"
    if achieved["peak_gain"] < _GAIN_LOST * target.least_gain:
        text = f"its peak gain is {achieved['peak_gain']:.3g}, under a hundredth of the model's"
    elif all(achieved[name] >= least for name, least in _SEEN.items()):
        return True, f"From a white prepattern, {text}."
    else:
        text += f", and the gain there is {prominence:.3g} times that at twice the wavelength"
    return False, (
        f"But the pattern would not show this wavelength: {text}. Widen the bounds, or free a "
        "parameter that brings the tissue nearer to its Turing threshold."
    )
