"""Find the intervals of a parameter's slider in which the tissue is not stable."""

import bisect
import itertools
from collections.abc import Callable

import numpy as np

# Sample points, as fractions of the slider's length. An unstable interval between two samples is
# missed, so there are more of them near the current value.
_EVEN = np.linspace(0, 1, 25)
_NEAR = np.outer([-1, 1], 0.001 * 2.0 ** np.arange(6)).ravel()
_STEPS = 2**13  # in 1/24 of the slider, which leaves about four digits of a threshold

Interval = tuple[float, float]


def unstable_intervals(
    is_stable: Callable[[float], bool], ends: Interval, value: float
) -> list[Interval]:
    """Return the unstable intervals between `ends`, by sampling and then bisection.

    The samples are spaced logarithmically if the ends are positive.
    """
    if ends[0] > 0:
        ratio = ends[1] / ends[0]
        points = np.r_[ends[0] * ratio**_EVEN, value * ratio**_NEAR]
    else:
        points = np.r_[ends[0] + np.ptp(ends) * _EVEN, value + np.ptp(ends) * _NEAR]
    samples = [(x, is_stable(x)) for x in sorted({*points.clip(*ends).tolist(), value})]
    edges = [] if samples[0][1] else [ends[0]]
    for (low, before), (high, after) in itertools.pairwise(samples):
        if before != after:
            grid = np.linspace(low, high, _STEPS + 1).tolist()
            index = bisect.bisect(grid, False, 1, _STEPS, key=lambda x: is_stable(x) == after)
            edges.append((grid[index - 1] + grid[index]) / 2)
    edges += [] if samples[-1][1] else [ends[1]]
    return list(zip(edges[::2], edges[1::2], strict=True))


def describe_intervals(intervals: list[Interval], ends: Interval) -> str:
    """Describe the unstable intervals of a slider with these ends."""
    if intervals == [ends]:
        return "not stable anywhere on this slider"

    def describe(low: float, high: float) -> str:
        if low == ends[0]:
            return f"below {high:.4g}"
        return f"above {low:.4g}" if high == ends[1] else f"from {low:.4g} to {high:.4g}"

    parts = " and ".join(describe(*interval) for interval in intervals)
    return f"not stable {parts}" if parts else ""
