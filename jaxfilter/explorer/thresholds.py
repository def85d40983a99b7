"""Where along a slider the tissue is not stable."""

import itertools
from collections.abc import Callable

import numpy as np

# Shares of a slider's length. An unstable stretch between two looks is missed, so they crowd
# about the present value.
_EVEN = np.linspace(0, 1, 25)
_NEAR = np.outer([-1, 1], 0.001 * 2.0 ** np.arange(6)).ravel()
_HALVINGS = 13

Stretch = tuple[float, float]


def unstable_stretches(
    is_stable: Callable[[float], bool], ends: Stretch, value: float
) -> list[Stretch]:
    """Between `ends`, which are spanned in the logarithm if they are positive."""
    if ends[0] > 0:
        ratio = ends[1] / ends[0]
        places = np.r_[ends[0] * ratio**_EVEN, value * ratio**_NEAR]
    else:
        places = np.r_[ends[0] + np.ptp(ends) * _EVEN, value + np.ptp(ends) * _NEAR]
    looks = [(x, is_stable(x)) for x in sorted({*places.clip(*ends).tolist(), value})]
    edges = [] if looks[0][1] else [ends[0]]
    for (low, before), (high, after) in itertools.pairwise(looks):
        if before != after:
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                low, high = (middle, high) if is_stable(middle) == before else (low, middle)
            edges.append((low + high) / 2)
    edges += [] if looks[-1][1] else [ends[1]]
    return list(zip(edges[::2], edges[1::2], strict=True))


def in_words(stretches: list[Stretch], ends: Stretch) -> str:
    if stretches == [ends]:
        return "not stable anywhere on this slider"
    parts = [
        f"below {high:.4g}"
        if low == ends[0]
        else f"above {low:.4g}"
        if high == ends[1]
        else f"from {low:.4g} to {high:.4g}"
        for low, high in stretches
    ]
    return f"not stable {' and '.join(parts)}" if parts else ""
