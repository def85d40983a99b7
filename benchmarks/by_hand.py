"""The digit network in threaded Numba, as an expert would write it for that one model."""

import numba
import numpy as np

from benchmarks.cells import Linear

_parallel = numba.njit(parallel=True, fastmath={"contract", "reassoc", "arcp"}, error_model="numpy")
_inline = numba.njit(inline="always", error_model="numpy")


@_inline
def _mode(a, k, value):
    """The characteristic polynomial, lowest power first, and the numerator's."""
    s, b, w = -a[0, 0], -a[1, 1] - value * k[1, 1], -a[2, 2] - value * k[2, 2]
    by_b, by_w = -a[0, 1] * a[1, 0], -a[0, 2] * a[2, 0]
    c0, c1 = s * b * w + by_b * w + by_w * b, s * (b + w) + b * w + by_b + by_w
    return c0, c1, s + b + w, b * w + a[0, 1] * w + a[0, 2] * b, b + w + a[0, 1] + a[0, 2]


@_inline
def _gain(a, k, value):
    c0, _, _, n0, _ = _mode(a, k, value)
    return n0 / c0


@_inline
def _variance(a, k, value):
    c0, c1, c2, n0, n1 = _mode(a, k, value)
    return (c0 * c1 + (n1 * n1 - 2 * n0) * c0 + n0 * n0 * c2) / (2 * c0 * (c1 * c2 - c0))


@_inline
def _growth(a, k, value):
    c0, c1, c2, _, _ = _mode(a, k, value)
    q, r = (c2 * c2 - 3 * c1) / 9, (2 * c2**3 - 9 * c2 * c1 + 27 * c0) / 54
    if r * r < q**3:
        return 2 * np.sqrt(q) * np.cos(np.arccos(-r / np.sqrt(q**3)) / 3) - c2 / 3
    first = -np.copysign(np.cbrt(abs(r) + np.sqrt(r * r - q**3)), r)
    both = first + q / first
    return max(both, -both / 2) - c2 / 3


def _on_a_square(function, mirrored):
    """Mirroring halves the arithmetic, but scatters the writes, so it pays only for slow modes."""

    @_parallel
    def kernel(a, k, axis):
        size = len(axis)
        result = np.empty((size, size))
        for turn in numba.prange(size):
            i = turn // 2 if turn % 2 == 0 else size - 1 - turn // 2
            i = np.int64(i if mirrored else turn)
            for j in range(i + 1 if mirrored else size):
                result[i, j] = function(a, k, axis[i] + axis[j])
                if mirrored:
                    result[j, i] = result[i, j]
        return result

    def run(system: Linear, axis: np.ndarray) -> np.ndarray:
        return kernel(system.a, system.k, axis)

    return run


PER_MODE = {
    "gain": _on_a_square(_gain, False),
    "variance": _on_a_square(_variance, False),
    "growth rate": _on_a_square(_growth, True),
}


@_parallel
def peaks(k2s, s0s, fixed, values):
    """The peak gain over the distinct eigenvalues `values`, or NaN where a mode is unstable."""
    alpha_b, alpha_w, k3, k4, k5, k7, k9, d_b, d_w = fixed
    result = np.empty((len(k2s), len(s0s)))
    for i in numba.prange(len(k2s)):
        k2 = k2s[i]
        offset, slope = k2 * alpha_b / k5 - k3 * alpha_w / k9, k3 * k7 / k9 - k2 * k4 / k5
        for j in range(len(s0s)):
            x = 10.0
            for _ in range(100):
                gap = x - s0s[j]
                step = (offset + slope * x - gap**3) / (slope - 3 * gap**2)
                x -= step
                if abs(step) < 1e-12:
                    break
            s, peak, unstable = 3 * (x - s0s[j]) ** 2, 0.0, 0
            for m in range(len(values)):
                b, w = k5 - values[m] * d_b, k9 - values[m] * d_w
                c0 = s * b * w + k2 * k4 * w - k3 * k7 * b
                c1 = s * (b + w) + b * w + k2 * k4 - k3 * k7
                unstable += (c0 <= 0) | (c1 * (s + b + w) <= c0)
                peak = max(peak, abs((b * w + k2 * w - k3 * b) / c0))
            result[i, j] = np.nan if unstable else peak
    return result
