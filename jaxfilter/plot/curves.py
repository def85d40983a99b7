"""Choose which spatial modes to plot against wavelength, and the range of a dispersion relation."""

import numpy as np

_FEW_WAVELENGTHS = 40  # with fewer distinct wavelengths, every mode is drawn as a dot
_BIN_RATIO = 1.04  # the least ratio of the wavenumbers at a bin's two ends
_MOST_BINS = 250
_SAMPLES_PER_BIN = 160  # the most modes that are sampled in a bin
_POINTS_PER_BIN = 8  # points drawn from a bin whose modes lie on one curve
_LEAST_VISIBLE = 0.008  # a spread below this fraction of the axis's height is too thin to see


class Envelope:
    """The modes that bound a result from above and below, ordered from long waves to short.

    Where the result is a function of the wavelength, both bounds follow that one curve. They
    separate where modes of equal wavelength differ, as by direction. The modes are binned by
    wavenumber, so that a large tissue needs few points. All indices are into flattened arrays.

    Attributes:
        wavelengths: The wavelength of every mode.
        uniform: The indices of the modes of infinite wavelength.
        waves: The indices of the other modes, longest first.
        is_sparse: Whether there are so few wavelengths that each mode should be drawn.
    """

    def __init__(self, wavelengths: np.ndarray) -> None:
        self.wavelengths = np.ravel(wavelengths)
        order = np.argsort(-self.wavelengths, stable=True)
        self.uniform = order[np.isinf(self.wavelengths[order])]
        self.waves = order[np.isfinite(self.wavelengths[order])]
        k = 1 / self.wavelengths[self.waves].astype(float)
        self.is_sparse = np.count_nonzero(np.diff(k) > 1e-6 * k[1:]) + 1 < _FEW_WAVELENGTHS
        if not len(k):
            return
        # A bin as wide as the lowest wavenumber holds a lattice's modes of every direction.
        ratio, edges = max(_BIN_RATIO, (k[-1] / k[0]) ** (1 / _MOST_BINS)), [k[0] / 2]
        while edges[-1] <= k[-1]:
            edges.append(max(edges[-1] + k[0], edges[-1] * ratio))
        cuts = np.unique(np.searchsorted(k, edges))
        counts = np.diff(cuts)
        shares = np.linspace(0, 1, min(counts.max(), _SAMPLES_PER_BIN))
        self._bins = cuts[:-1, None] + np.rint(np.outer(counts - 1, shares)).astype(int)
        self._offsets = k[self._bins] / k[self._bins].mean(axis=1, keepdims=True) - 1
        self._is_tie = np.diff(self._offsets, axis=1) < 1e-7

    def bounds(self, values: np.ndarray, height: float | None = None) -> tuple[np.ndarray, ...]:
        """Return the modes on the upper bound, and those on the lower.

        `height` is the range of the y axis, which sets how small a spread is visible.
        """
        ordered = np.ravel(values)[self.waves].astype(float)
        if not (known := np.isfinite(ordered)).any():
            return self.waves[:0], self.waves[:0]
        ordered = np.where(known, ordered, ordered[known].min())
        rows, x = ordered[self._bins], self._offsets
        ties = np.abs(np.diff(rows, axis=1) * self._is_tie).max(axis=1, initial=0)
        spread = np.maximum(np.minimum(_deepest_dip(rows), _deepest_dip(-rows)), ties)
        rounding = 1e-6 * np.abs(rows).max(axis=1)  # of float32
        is_rough = spread > _LEAST_VISIBLE * (height or np.ptp(ordered)) + rounding
        columns = np.rint(np.linspace(0, rows.shape[1] - 1, _POINTS_PER_BIN)).astype(int)
        shared = self._bins[~is_rough][:, columns].ravel()
        slopes = (rows * x).sum(axis=1) / np.maximum((x**2).sum(axis=1), 1e-12)
        above, rough = (rows - slopes[:, None] * x)[is_rough], self._bins[is_rough]
        sides = []
        for sign in (1, -1):
            extremes = [(side * ordered).argmax() for side in (sign, -sign)]
            if is_rough[self._bin_of(extremes[1])]:
                extremes.pop()
            ends = [len(ordered) - 1] if np.ptp(x[-1]) > 1e-7 else []
            chosen = rough[np.arange(len(rough)), (sign * above).argmax(axis=1)]
            ranks = np.unique(np.r_[shared, chosen, extremes, ends].astype(int))
            sides.append(self.waves[ranks[known[ranks]]])
        return tuple(sides)

    def _bin_of(self, rank: int) -> int:
        """Return the bin of the mode with this index into `waves`."""
        return int(np.searchsorted(self._bins[:, 0], rank, "right")) - 1

    def gap(self, values: np.ndarray, upper: np.ndarray, lower: np.ndarray) -> float:
        """Return the largest vertical distance between the two bounds."""
        if not (len(upper) and len(lower)) or np.array_equal(upper, lower):
            return 0.0
        flat, k = np.ravel(values), 1 / self.wavelengths
        return float(np.abs(flat[upper] - np.interp(k[upper], k[lower], flat[lower])).max())

    def dispersion_range(self, rates: np.ndarray) -> tuple[float, float]:
        """Return the y range for a dispersion relation: zero, the peak and the longer waves.

        Short waves may decay so fast that including them would flatten the rest of the curve.
        """
        flat = np.ravel(rates).astype(float)
        known = flat[np.isfinite(flat)]
        top, least = float(known.max(initial=0)), float(known.min(initial=0))
        if not len(self.waves) or len(known) < len(flat):
            return least, top
        curve = np.r_[flat[self.uniform[:1]], flat[self.waves][self._bins].max(axis=1)]
        last = max(int(curve.argmax()), 1)
        depth = top - curve[: last + 1].min()
        early = top - curve[: max(len(curve) // 4, 2)].min()
        depth = early if depth < 1e-3 * early else depth  # the peak is at zero, and sets no scale
        peaks = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] > curve[2:]))
        for peak in peaks[(peaks > last) & (top - curve[peaks] < 8 * depth)][-1:]:
            depth = max(depth, top - curve[: peak + 1].min())
        factor = 1.6 if curve.argmax() > 1 else 3.0
        return max(least, top - factor * depth) if depth else least, top


def _deepest_dip(rows: np.ndarray) -> np.ndarray:
    """Return the depth of each row's deepest valley: zero if it is monotonic or has one peak."""
    left = np.maximum.accumulate(rows, axis=1)
    right = np.maximum.accumulate(rows[:, ::-1], axis=1)[:, ::-1]
    return (np.minimum(left, right) - rows).max(axis=1)


def padded(low: float, high: float) -> tuple[float, float]:
    """Widen an axis's range by a margin, which is positive even if the range is empty."""
    margin = 0.06 * (high - low) or 0.06 * abs(high) or 1.0
    return low - margin, high + margin
