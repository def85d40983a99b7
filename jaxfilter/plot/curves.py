"""Which modes to draw against the wavelength, and how to frame a dispersion relation."""

import numpy as np

_FEW = 40  # wavelengths, which are drawn as dots
_BIN = 1.04  # the least ratio of the wavenumbers at a bin's two ends
_MOST_BINS = 250
_IN_A_BIN = 160
_ON_A_CURVE = 8  # points from each bin
_UNSEEN = 0.008  # of the axis's height


class Envelope:
    """The modes that bound a result from above and below, from long waves to short.

    Where the result is a function of the wavelength, both follow its one curve. They part where
    modes of one wavelength differ, as with their direction. All indices are into flat arrays.
    """

    def __init__(self, wavelengths: np.ndarray) -> None:
        self.wavelengths = np.ravel(wavelengths)
        order = np.argsort(-self.wavelengths, stable=True)
        self.uniform = order[np.isinf(self.wavelengths[order])]
        self.waves = order[np.isfinite(self.wavelengths[order])]
        k = 1 / self.wavelengths[self.waves].astype(float)
        self.is_sparse = np.count_nonzero(np.diff(k) > 1e-6 * k[1:]) + 1 < _FEW
        if not len(k):
            return
        # A bin as wide as the lowest wavenumber holds a lattice's modes of every direction.
        ratio, edges = max(_BIN, (k[-1] / k[0]) ** (1 / _MOST_BINS)), [k[0] / 2]
        while edges[-1] <= k[-1]:
            edges.append(max(edges[-1] + k[0], edges[-1] * ratio))
        cuts = np.unique(np.searchsorted(k, edges))
        counts = np.diff(cuts)
        shares = np.linspace(0, 1, min(counts.max(), _IN_A_BIN))
        self._bins = cuts[:-1, None] + np.rint(np.outer(counts - 1, shares)).astype(int)
        self._offsets = k[self._bins] / k[self._bins].mean(axis=1, keepdims=True) - 1
        self._is_tie = np.diff(self._offsets, axis=1) < 1e-7

    def bounds(self, values: np.ndarray, height: float | None = None) -> tuple[np.ndarray, ...]:
        """The upper modes, and the lower. Differences far less than `height` are not seen."""
        ordered = np.ravel(values)[self.waves].astype(float)
        if not (known := np.isfinite(ordered)).any():
            return self.waves[:0], self.waves[:0]
        ordered = np.where(known, ordered, ordered[known].min())
        rows, x = ordered[self._bins], self._offsets
        ties = np.abs(np.diff(rows, axis=1) * self._is_tie).max(axis=1, initial=0)
        spread = np.maximum(np.minimum(_deepest_dip(rows), _deepest_dip(-rows)), ties)
        is_rough = spread > _UNSEEN * (height or np.ptp(ordered)) + 1e-6 * np.abs(rows).max(axis=1)
        columns = np.rint(np.linspace(0, rows.shape[1] - 1, _ON_A_CURVE)).astype(int)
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
        return int(np.searchsorted(self._bins[:, 0], rank, "right")) - 1

    def gap(self, values: np.ndarray, upper: np.ndarray, lower: np.ndarray) -> float:
        """How far apart the two bounds come."""
        if not (len(upper) and len(lower)) or np.array_equal(upper, lower):
            return 0.0
        flat, k = np.ravel(values), 1 / self.wavelengths
        return float(np.abs(flat[upper] - np.interp(k[upper], k[lower], flat[lower])).max())

    def growth_frame(self, rates: np.ndarray) -> tuple[float, float]:
        """The range that shows zero, the peak and the waves longer than it.

        Fine waves may decay so fast that they would flatten the rest.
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
    """Zero for a row that only rises, only falls, or has one peak."""
    left = np.maximum.accumulate(rows, axis=1)
    right = np.maximum.accumulate(rows[:, ::-1], axis=1)[:, ::-1]
    return (np.minimum(left, right) - rows).max(axis=1)


def padded(low: float, high: float) -> tuple[float, float]:
    margin = 0.06 * (high - low) or 0.06 * abs(high) or 1.0
    return low - margin, high + margin
