"""The part of the Numba baseline that all models share. baseline.py appends a model's own code."""

import cmath
import math

import llvmlite.ir
import numba
import numpy as np

_FAST = {"contract", "reassoc", "arcp", "nsz"}
inlined = numba.njit(fastmath=_FAST, error_model="numpy", forceinline=True)
called = numba.njit(fastmath=_FAST, error_model="numpy")
# Only without NaN does a maximum over the modes compile to vector instructions.
vectorized = numba.njit(fastmath=True, error_model="numpy")

FLOOR = 1e-3  # below which a state's error is absolute
TOLERANCE = 1e-3  # of a step
NEAR = 0.05  # the relative distance from a stable root at which Newton takes over
MOST_STEPS = 2**14
BLOCK = 64  # sets that a thread takes in a row
COARSE = 16  # the stride of the first pass over the modes


@called
def newton(x, p, steps, keeps_sign):
    for _ in range(steps):
        move = solve(factor(x, p, 0.0), rates(x, p))
        moved = plus(x, 1.0, move)
        x = upper(moved, times(0.1, x)) if keeps_sign else moved
        if squared_size(move, x) < 1e-14:  # the error left is the square of the move
            return x, True
    return x, False


@inlined
def bogacki_shampine(x, f, p, h):
    k2 = rates(plus(x, h / 2, f), p)
    k3 = rates(plus(x, 0.75 * h, k2), p)
    y = plus(plus(plus(x, 2 * h / 9, f), h / 3, k2), 4 * h / 9, k3)
    g = rates(y, p)
    return y, g, plus(plus(plus(times(-5 * h / 72, f), h / 12, k2), h / 9, k3), -h / 8, g)


@inlined
def rodas3(x, f, p, h):
    lu = factor(x, p, 2 / h)
    k1 = solve(lu, f)
    k2 = solve(lu, plus(f, 4 / h, k1))
    y, carried = plus(x, 2.0, k1), times(1 / h, plus(k1, -1.0, k2))
    k3 = solve(lu, plus(rates(y, p), 1.0, carried))
    y = plus(y, 1.0, k3)
    k4 = solve(lu, plus(plus(rates(y, p), 1.0, carried), -8 / (3 * h), k3))
    y = plus(y, 1.0, k4)
    return y, rates(y, p), k4


@called
def stable_root_near(x, f, p):
    move = solve(factor(x, p, 0.0), f)
    if not squared_size(move, x) < NEAR**2:
        return x, False
    root, found = newton(plus(x, 1.0, move), p, 6, False)
    found = found and squared_size(plus(root, -1.0, x), x) < 2 * NEAR**2
    return root, found and cell_is_stable(polynomials(root, p)[2])


@called
def by_flow(p):
    """The root that the cell comes to rest at, or the one inside its limit cycle."""
    x = low = high = last_low = last_high = START
    f, h = rates(x, p), 0.02
    for count in range(1, MOST_STEPS + 1):
        y, g, error = rodas3(x, f, p, h) if STIFF else bogacki_shampine(x, f, p, h)
        excess = squared_size(error, upper(x, y)) / TOLERANCE**2
        if excess <= 1:
            x, f, low, high = y, g, lower(low, y), upper(high, y)
        # The fourth root is near enough to the third, and far cheaper.
        h *= (
            min(max(0.85 / math.sqrt(math.sqrt(math.sqrt(excess))), 0.2), 5) if excess >= 0 else 0.2
        )
        if count % 4 == 0:
            root, found = stable_root_near(x, f, p)
            if found:
                return root, True
        if count >= 64 and count & (count - 1) == 0:
            span = plus(high, -1.0, low)
            change = squared_size(plus(low, -1.0, last_low), span)
            change += squared_size(plus(high, -1.0, last_high), span)
            if change < 1e-3 or count == MOST_STEPS:
                return newton(plus(low, 0.5, span), p, 50, False)
            last_low, last_high, low, high = low, high, x, x
    return x, False


@called
def steady_state(p, guess):
    if UNIQUE:
        root, found = newton(guess, p, 20, POSITIVE)
        if found:
            return root, True
    return by_flow(p)


@called
def laguerre(c, degree, z):
    for count in range(1, 80):
        value, slope, bend = c[degree], 0j, 0j
        for i in range(degree - 1, -1, -1):
            value, slope, bend = value * z + c[i], slope * z + value, bend * z + slope
        root = cmath.sqrt((degree - 1) * ((degree - 1) * slope**2 - 2 * degree * value * bend))
        below = slope + root if (slope * root.conjugate()).real > 0 else slope - root
        size = below.real**2 + below.imag**2
        if size == 0:
            break
        move = degree * value * below.conjugate() * (1 / size)
        z -= move if count % 10 else 0.4 * move  # a short step breaks a cycle
        if move.real**2 + move.imag**2 <= 1e-12 * (z.real**2 + z.imag**2):
            break
    return z


@inlined
def just_above(rate):
    return rate + 1e-9 * abs(rate) + 1e-13


def rightmost_by(is_left_of):
    @called
    def rightmost(c, guess, work):
        """Roots are divided out until Routh's test shows that none is further right."""
        for i in range(len(c)):
            work[i] = c[i]
        best = complex(-np.inf, 0)
        for degree in range(len(c) - 1, 0, -1):
            z = laguerre(work, degree, guess)
            if z.real > best.real:
                best = z
                if is_left_of(c, just_above(z.real)):
                    break
            carry = work[degree]
            for i in range(degree - 1, -1, -1):
                work[i], carry = carry, work[i] + z * carry
        return best

    return rightmost


@inlined
def quadratic(c):
    return math.sqrt(max(c[1] * c[1] / 4 - c[0], 0.0)) - c[1] / 2


@vectorized
def largest_quadratic(table, values):
    best = -1e300
    for m in range(len(values)):
        best = larger(best, quadratic(at_mode(table, values[m])))
    return best


@called
def keep_faster(table, rate, values, kept, flags):
    """Copies the eigenvalues of the modes that grow faster than `rate`, and counts them."""
    moved, count = shifted(table, just_above(rate)), 0
    for m in range(len(values)):
        flags[m] = not mode_is_stable(at_mode(moved, values[m]))
        count += flags[m]
    if count:
        count = 0
        for m in range(len(values)):
            kept[count] = values[m]
            count += flags[m]
    return count


@called
def largest_growth(table, uniform, values, coarse, work, kept, flags):
    if DEGREE == 2:
        first = -uniform[0] if len(uniform) == 2 else quadratic(at_mode(table, 0.0))
        return max(first, largest_quadratic(table, values))
    best = rightmost_of_cell(uniform, 0j, work)
    for candidates in (coarse, values):
        count = keep_faster(table, best.real, candidates, kept, flags)
        while count:
            # Faster modes lie around a peak, or rise to an end of the spectrum.
            pick = count // 2
            if kept[0] == values[0]:
                pick = 0
            elif kept[count - 1] == values[-1]:
                pick = count - 1
            root = rightmost_of_mode(at_mode(table, kept[pick]), best, work)
            best = root if root.real > best.real else best
            for m in range(pick, count - 1):
                kept[m] = kept[m + 1]
            count = keep_faster(table, best.real, kept[: count - 1], kept, flags)
    return best.real


@vectorized
def largest_gain(numerator, denominator, values):
    best = 0.0
    for m in range(len(values)):
        best = larger(best, abs(horner(numerator, values[m]) / horner(denominator, values[m])))
    return best


@numba.njit(parallel=True, error_model="numpy", cache=True)
def sweep(first, second, values):
    """The growth rate and peak gain of each set. `values` are the distinct nonzero eigenvalues."""
    growth, peak = np.full(len(first), np.nan), np.full(len(first), np.nan)
    coarse, blocks = np.append(values[:-1:COARSE], values[-1]), -(-len(first) // BLOCK)
    for turn in numba.prange(blocks):
        # Threads take blocks from all over the range, as some regions are slower.
        block = np.int64(turn) * 7919 % blocks
        sweep_block(first, second, values, coarse, block * BLOCK, growth, peak)
    return growth, peak


@called
def sweep_block(first, second, values, coarse, begin, growth, peak):
    work, kept = np.empty(DEGREE + 1, np.complex128), np.empty(len(values) + 1)
    flags, guess = np.empty(len(values), np.int64), START
    for i in range(begin, min(begin + BLOCK, len(first))):
        p = (first[i], second[i])
        x, found = steady_state(p, guess)
        if found:
            guess = x
            table, numerator, uniform, uniform_numerator = polynomials(x, p)
            growth[i] = largest_growth(table, uniform, values, coarse, work, kept, flags)
            if growth[i] < 0:
                others = largest_gain(numerator, table[0], values)
                peak[i] = max(abs(uniform_numerator / uniform[0]), others)


@numba.extending.intrinsic
def larger(_, a, b):
    """LLVM's own maximum. It vectorizes, and Python's does not."""

    def emit(context, builder, signature, arguments):
        kind = arguments[0].type
        declared = builder.module.declare_intrinsic(
            "llvm.maxnum", [kind], llvmlite.ir.FunctionType(kind, [kind, kind])
        )
        return builder.call(declared, arguments, fastmath=("fast",))

    return numba.float64(numba.float64, numba.float64), emit
