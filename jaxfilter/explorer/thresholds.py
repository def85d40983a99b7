"""Where along a slider the tissue is not stable."""

import itertools
from collections.abc import Callable

import numpy as np

_LOOKS = 25  # along a slider; an unstable stretch between two of them is missed
_HALVINGS = 14

Stretch = tuple[float, float]


def unstable_stretches(
    is_stable: Callable[[float], bool], ends: Stretch, value: float
) -> list[Stretch]:
    """Between `ends`, which are spanned in the logarithm if they are positive."""
    spaced = np.geomspace if ends[0] > 0 else np.linspace
    looks = [(x, is_stable(x)) for x in sorted({*spaced(*ends, _LOOKS).tolist(), value})]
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
