"""The screen of three-node networks, beside the same search in threaded Numba."""

from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

import jaxfilter as jf
from benchmarks.measure import Row, once, peak_memory, timed
from jaxfilter.screening.engine import DRAWS, draws

WAVENUMBERS = np.r_[0, np.geomspace(1e-3, 100, 200)]
scalar = numba.njit(fastmath=True, error_model="numpy", forceinline=True, _nrt=False)


@scalar
def _level(signs, p, i, a, b, c):
    """p has the floors, the spans, and 1 / K."""
    above = below = 1.0
    for j, x in enumerate((a, b, c)):
        load = (x * p[6 + 3 * i + j]) ** 2
        above *= load if signs[i, j] > 0 else 1.0
        below *= 1 + load if signs[i, j] else 1.0
    return p[i] + p[3 + i] * above / below


@scalar
def _slopes(signs, p, i, level, a, b, c):
    share = 2 * (1 - p[i] / level)
    u, v, w = (a * p[6 + 3 * i]) ** 2, (b * p[7 + 3 * i]) ** 2, (c * p[8 + 3 * i]) ** 2
    return (
        share * signs[i, 0] * (1.0 if signs[i, 0] > 0 else u) / (1 + u),
        share * signs[i, 1] * (1.0 if signs[i, 1] > 0 else v) / (1 + v),
        share * signs[i, 2] * (1.0 if signs[i, 2] > 0 else w) / (1 + w),
    )


@scalar
def _corner(signs, i, low, high):
    return (
        low[0] if signs[i, 0] > 0 else high[0],
        low[1] if signs[i, 1] > 0 else high[1],
        low[2] if signs[i, 2] > 0 else high[2],
    )


@scalar
def _det(r, s, t):
    return (
        r[0] * (s[1] * t[2] - s[2] * t[1])
        - r[1] * (s[0] * t[2] - s[2] * t[0])
        + r[2] * (s[0] * t[1] - s[1] * t[0])
    )


@scalar
def _is_gentle(r, s, t):
    r = 1 - max(r[0], 0.0), -abs(r[1]), -abs(r[2])
    s = -abs(s[0]), 1 - max(s[1], 0.0), -abs(s[2])
    t = -abs(t[0]), -abs(t[1]), 1 - max(t[2], 0.0)
    return r[0] > 0 and r[0] * s[1] > r[1] * s[0] and _det(r, s, t) > 0


@scalar
def _is_simple(signs, p, low, high, squeezes):
    for _ in range(squeezes):
        for i in range(3):
            a, b, c = _corner(signs, i, low, high)
            d, e, f = _corner(signs, i, high, low)
            low[i], high[i] = _level(signs, p, i, a, b, c), _level(signs, p, i, d, e, f)
    a, b, c = _corner(signs, 0, low, high)
    r = _slopes(signs, p, 0, high[0], a, b, c)
    a, b, c = _corner(signs, 1, low, high)
    s = _slopes(signs, p, 1, high[1], a, b, c)
    a, b, c = _corner(signs, 2, low, high)
    return _is_gentle(r, s, _slopes(signs, p, 2, high[2], a, b, c))


@scalar
def _newton(signs, p, low, high, a, b, c, steps):
    """The root; a is 0 if there is none."""
    for _ in range(steps):
        f, g = _level(signs, p, 0, a, b, c), _level(signs, p, 1, a, b, c)
        h = _level(signs, p, 2, a, b, c)
        r, s = _slopes(signs, p, 0, f, a, b, c), _slopes(signs, p, 1, g, a, b, c)
        t = _slopes(signs, p, 2, h, a, b, c)
        u, v, w = (1 - r[0], -s[0], -t[0]), (-r[1], 1 - s[1], -t[1]), (-r[2], -s[2], 1 - t[2])
        miss = 2 * (f - a) / (f + a), 2 * (g - b) / (g + b), 2 * (h - c) / (h + c)
        whole, da, db, dc = _det(u, v, w), _det(miss, v, w), _det(u, miss, w), _det(u, v, miss)
        longest = max(abs(da), abs(db), abs(dc))
        scale = 2 * np.sign(whole) * max(abs(whole), longest)
        a = min(max(a * (scale + da) / (scale - da), low[0]), high[0])
        b = min(max(b * (scale + db) / (scale - db), low[1]), high[1])
        c = min(max(c * (scale + dc) / (scale - dc), low[2]), high[2])
        if longest < 1e-7 * abs(whole):
            return a, b, c
    return 0.0, b, c


@scalar
def _is_stable(r, s, t, first, second):
    r, s = (r[0] + first, r[1], r[2]), (s[0], s[1] + second, s[2])
    trace, whole = r[0] + s[1] + t[2], _det(r, s, t)
    pairs = r[0] * s[1] - r[1] * s[0] + (r[0] + s[1]) * t[2] - r[2] * t[0] - s[2] * t[1]
    return trace > 0 and whole > 0 and trace * pairs > whole


@scalar
def _search(signs, p, low, high, squares, shares, found, starts, steps):
    """Whether a state is Turing-unstable, and whether all states seem to have been found."""
    count = index = 0
    for start in range(starts):
        for i in range(3):
            if start == 0:
                found[count, i] = np.sqrt(low[i] * high[i])
            elif start < 9:
                found[count, i] = high[i] if (start - 1) >> i & 1 else low[i]
            else:
                found[count, i] = low[i] * (high[i] / low[i]) ** shares[start, i]
        x = found[count]
        a, b, c = _newton(signs, p, low, high, x[0], x[1], x[2], steps)
        is_new = a > 0
        for k in range(count):
            distance = (
                abs(found[k, 0] / a - 1) + abs(found[k, 1] / b - 1) + abs(found[k, 2] / c - 1)
            )
            is_new = is_new and distance > 1e-5
        if not is_new:
            continue
        x[0], x[1], x[2] = a, b, c
        count += 1
        r, s = _slopes(signs, p, 0, a, a, b, c), _slopes(signs, p, 1, b, a, b, c)
        t = _slopes(signs, p, 2, c, a, b, c)
        is_gentle = _is_gentle(r, s, t)
        r = p[15] * (1 - r[0]), -p[15] * r[1], -p[15] * r[2]
        s = -p[16] * s[0], p[16] * (1 - s[1]), -p[16] * s[2]
        t = -p[17] * t[0], -p[17] * t[1], p[17] * (1 - t[2])
        index += 1 if _det(r, s, t) > 0 else -1
        if not is_gentle and _is_stable(r, s, t, 0.0, 0.0):
            stable = True
            for square in squares:
                stable &= _is_stable(r, s, t, p[18] * square, p[19] * square)
            if not stable:
                return True, True
    return False, index == 1


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _count(family, sets, squares, shares):
    hits = np.zeros(len(family), np.int64)
    for network in numba.prange(len(family)):
        signs, low, high, found = family[network], np.empty(3), np.empty(3), np.empty((65, 3))
        for p in sets:
            for i in range(3):
                low[i], high[i] = p[i], p[i] + p[3 + i]
            if _is_simple(signs, p, low, high, 3) or _is_simple(signs, p, low, high, 7):
                continue
            hit, whole = _search(signs, p, low, high, squares, shares, found, 9, 10)
            if not whole:
                hit, _ = _search(signs, p, low, high, squares, shares, found, 32, 20)
            hits[network] += hit
    return hits


def by_numba(family: Any, samples: int) -> np.ndarray:
    p = np.hstack([draws(family, 0, i) for i in range(-(-samples // DRAWS))])[:, :samples]
    sets = np.r_[p[:3] / p[6:9], p[3:6] / p[6:9], 1 / p[9:18], p[6:9], p[18:]].T.copy()
    order = np.random.default_rng(0).permutation(len(family))  # gives each thread as much work
    shares = np.random.default_rng(0).random((64, 3))
    return _count(family.signs[order].astype(float), sets, WAVENUMBERS**2, shares)[order.argsort()]


def screens() -> Iterator[Row]:
    """Screens"""
    family, tissue = jf.networks(3, 2), jf.continuum(WAVENUMBERS)
    some = jf.networks(signs=family.signs[::40], diffusing=2)
    first, _ = once(lambda: jf.screen(some, tissue, progress=False))
    by_numba(some, 10)
    ours = timed(lambda: jf.screen(family, tissue, progress=False), warm_up=False)
    theirs = timed(lambda: by_numba(family, 10_000), warm_up=False)
    hits, differing = (
        int(ours.result["hits"].sum()),
        int(abs(ours.result["hits"] - theirs.result).sum()),
    )
    assert differing < 0.005 * hits, "The two searches disagree."
    few, many = (
        peak_memory(lambda n=n: jf.screen(some, tissue, samples=n, progress=False)) or 0
        for n in (10_000, 100_000)
    )
    note = f"{hits:,} Turing sets, {differing} counted differently; first call on 142 networks; "
    note += f"{many / 2**20:.0f} MiB with ten times the sets"
    case = "screen, 5,670 networks, 10,000 sets each"
    yield Row(case, ours.seconds, "Numba", theirs.seconds, first, few, note)
