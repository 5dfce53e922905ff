"""The sum of independent Bernoulli variables: its probabilities, and draws given its value. All are O(N).

Variables come as two arrays, p and q = 1 - p, so that both tails keep their precision. Tilting by θ
multiplies every odds by e**θ. That moves the sum's mean anywhere in its range and changes its probabilities
by a known factor, so a far tail becomes the centre of a tilted sum, where floating point is accurate.

`work` is scratch space from `workspace`. Its rows hold the tilted p and q, a buffer, and zeros.
"""

import math

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.stream import below, bernoullis, uniform
from pf.kernels.vector import (
    exp,
    guarded,
    load8,
    load32,
    minus_product,
    plus_product,
    running_max,
    running_product,
    running_sum,
    shift1,
    shift2,
    shift3,
    shift4,
    store,
    sum_lanes,
)

SMALLEST = 1e-280  # callers round smaller probabilities to zero: no finite tilt could lift them
NEGLIGIBLE = 1e-18  # where a window of probabilities usually ends
MAX_TILT = 690.0
_FOURIER_VARIANCE = 50.0  # from here on, 32 frequencies give the characteristic function to rounding error


@kernel
def workspace(size: int) -> np.ndarray:
    return guarded(4, size + 160)


@kernel(inner=True, inline=True)
def support(p: np.ndarray, q: np.ndarray) -> tuple[int, int]:
    """The least and greatest possible sums."""
    least = most = 0
    for n in range(len(p)):
        least += q[n] == 0
        most += p[n] > 0
    return least, most


@kernel(inner=True)
def tilt(p: np.ndarray, q: np.ndarray, theta: float, work: np.ndarray) -> tuple[float, float, float]:
    """Put the tilted variables in `work`. Returns log E[e**(θ sum)], and the tilted mean and variance."""
    factor = math.exp(theta)
    log_scale = mean = variance = 0.0
    chunk = int(700 / max(abs(theta), 1e-6))  # so many factors cannot overflow
    for start in range(0, len(p), chunk):
        yes, no = p[start : start + chunk], q[start : start + chunk]
        tilted_yes, tilted_no = work[0, start:], work[1, start:]
        scale = 1.0
        for n in range(len(yes)):
            total = no[n] + yes[n] * factor
            success, failure = yes[n] * factor / total, no[n] / total
            tilted_yes[n], tilted_no[n] = success, failure
            scale = running_product(scale, total)
            mean = running_sum(mean, success)
            variance = running_sum(variance, success * failure)
        log_scale += math.log(scale)
    return log_scale, mean, variance


@kernel(inner=True)
def tilt_to(
    p: np.ndarray, q: np.ndarray, target: float, theta: float, work: np.ndarray
) -> tuple[float, float, float, float]:
    """Tilt until the mean is near `target`, by safeguarded Newton steps from θ. Returns θ, then as `tilt`."""
    least, most = support(p, q)
    target = min(max(target, least + 0.05), most - 0.05)
    lower, upper, reach = -MAX_TILT, MAX_TILT, 1.0
    for _ in range(200):
        log_scale, mean, variance = tilt(p, q, theta, work)
        used, gap = theta, target - mean
        if least == most or abs(gap) <= 0.01 + 0.03 * math.sqrt(variance):
            break
        if gap > 0:
            lower = theta
        else:
            upper = theta
        theta += min(max(gap / variance, -reach), reach)
        reach *= 2
        if not lower < theta < upper:
            theta = (lower + upper) / 2
    return used, log_scale, mean, variance


@kernel(inner=True, inline=True)
def _four(p: np.ndarray, q: np.ndarray, n: int) -> tuple[float, float, float, float, float]:
    """The distribution of the sum of variables n to n + 3."""
    a0, a1, a2 = q[n] * q[n + 1], p[n] * q[n + 1] + q[n] * p[n + 1], p[n] * p[n + 1]
    b0, b1, b2 = q[n + 2] * q[n + 3], p[n + 2] * q[n + 3] + q[n + 2] * p[n + 3], p[n + 2] * p[n + 3]
    return a0 * b0, a0 * b1 + a1 * b0, a0 * b2 + a1 * b1 + a2 * b0, a1 * b2 + a2 * b1, a2 * b2


@kernel(inner=True)
def _by_recursion(size: int, cutoff: float, work: np.ndarray, out: np.ndarray) -> tuple[int, int]:
    """Equation (10), four variables at a pass, dropping the negligible ends as it goes."""
    p, q = work[0], work[1]
    for n in range(size, size + 3):
        p[n], q[n] = 0.0, 1.0
    # Each pass loads just what the last one stored, on cache lines; other loads would wait for the stores.
    pmf, zeros = work[2, (64 - np.int64(work[2].ctypes.data) % 64) // 8 :], load8(work[3], 0)
    store(pmf, 0, zeros)
    pmf[0], low, high = 1.0, 0, 0
    for n in range(0, size, 4):
        c0, c1, c2, c3, c4 = _four(p, q, n)
        store(pmf, (high & -8) + 8, zeros)
        high, before = high + 4, zeros
        for k in range(low & -8, high + 1, 8):
            now = load8(pmf, k)
            even = plus_product(plus_product(zeros, c0, now), c2, shift2(before, now))
            total = plus_product(plus_product(even, c4, shift4(before, now)), c1, shift1(before, now))
            store(pmf, k, plus_product(total, c3, shift3(before, now)))
            before = now
        if n % 64 == 60 or n + 4 >= size:
            floor = cutoff if n + 4 >= size else cutoff * 1e-6
            while pmf[low] < floor:
                low += 1
            while pmf[high] < floor:
                high -= 1
    source, target = pmf[low : high + 1], out[low:]
    for k in range(len(source)):
        target[k] = source[k]
    return low, high


@kernel(inner=True, inline=True)
def _turn(real: float, imaginary: float, c: float, s: float) -> tuple[float, float]:
    """z (1 + c + i s), written so that rounding errors do not add up over many equal factors."""
    return (
        minus_product(plus_product(real, real, c), imaginary, s),
        plus_product(plus_product(imaginary, imaginary, c), real, s),
    )


@kernel(inner=True)
def _by_fourier(
    size: int, mean: float, variance: float, work: np.ndarray, out: np.ndarray
) -> tuple[int, int]:
    """Invert the characteristic function, outwards from the mean until only rounding error is left."""
    half = int(11.3 + math.sqrt(128 + 68 * variance))  # Bernstein's bound on the mass beyond is e**-34
    period, centre, table = 2 * half, int(mean + 0.5), work[2]
    for j in range(32):
        angle = 2 * math.pi * (j + 1) / period
        phase = 2 * math.pi * ((j + 1) * centre % period) / period
        table[j], table[32 + j] = -2 * math.sin(angle / 2) ** 2, math.sin(angle)
        table[64 + j], table[96 + j] = math.cos(phase), -math.sin(phase)
    c, s, zeros = load32(table, 0), load32(table, 32), load32(work[3], 0)
    real, imaginary = load32(table, 64), load32(table, 96)
    for p in work[0, :size]:
        real, imaginary = _turn(real, imaginary, plus_product(zeros, p, c), plus_product(zeros, p, s))
    out[centre] = (1 + 2 * sum_lanes(real)) / period
    low = high = centre
    for direction in (-1, 1):
        re, im, sine = real, imaginary, minus_product(zeros, direction, s)
        for k in range(centre + direction, min(max(centre + direction * half, -1), size + 1), direction):
            re, im = _turn(re, im, c, sine)
            out[k] = (1 + 2 * sum_lanes(re)) / period
            if out[k] < 1e-13 * out[centre]:
                break
            low, high = min(low, k), max(high, k)
    return low, high


@kernel(inner=True, inline=True)
def window(
    size: int, mean: float, variance: float, cutoff: float, work: np.ndarray, out: np.ndarray
) -> tuple[int, int]:
    """Put P(sum = k) in `out[k]`, for the first `size` variables in `work`. Returns the first and last k.

    A cutoff below `NEGLIGIBLE` asks for the recursion, which is accurate right down to it.
    """
    if variance >= _FOURIER_VARIANCE and cutoff >= NEGLIGIBLE:
        return _by_fourier(size, mean, variance, work, out)
    return _by_recursion(size, cutoff, work, out)


@kernel
def log_probabilities(p: np.ndarray, q: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """log P(sum = k) for increasing counts k. Each tilt serves the counts near its mean."""
    work, pmf, result = workspace(len(p)), np.empty(len(p) + 1), np.full(len(counts), -np.inf)
    least, most = support(p, q)
    theta, log_scale, high, peak = 0.0, 0.0, -1, 0.0
    for index, k in enumerate(counts):
        if least <= k <= most:
            if k > high or pmf[k] < 1e-2 * peak:
                theta, log_scale, mean, variance = tilt_to(p, q, float(k), theta, work)
                _, high = window(len(p), mean, variance, NEGLIGIBLE, work, pmf)
                peak = pmf[k]
            result[index] = math.log(pmf[k]) + log_scale - theta * k
    return result


@kernel(inner=True)
def draw_given_sum(
    p: np.ndarray,
    q: np.ndarray,
    count: int,
    theta: float,
    out: np.ndarray,
    work: np.ndarray,
    pmf: np.ndarray,
    stream: np.ndarray,
) -> None:
    """An exact conditional Bernoulli draw; `count` must be possible, and θ is a first guess at its tilt.

    Draw half of the variables freely, accept in proportion to the chance that the other half makes up the
    count, and go on with that half. Once the variance is small, draw all that are left until they hit the
    count.
    """
    while True:
        theta, _, _, variance = tilt_to(p, q, float(count), theta, work)
        if variance < 30:
            while bernoullis(work[0, : len(p)], out, stream) != count:
                pass
            return
        half = len(p) // 2
        _, mean, variance = tilt(p[half:], q[half:], theta, work)
        low, high = window(len(p) - half, mean, variance, NEGLIGIBLE, work, pmf)
        peak = 0.0
        for k in range(low, high + 1):
            peak = max(peak, pmf[k])
        tilt(p[:half], q[:half], theta, work)
        while True:
            rest = count - bernoullis(work[0, :half], out, stream)
            if low <= rest <= high and uniform(stream) * peak < pmf[rest]:
                break
        p, q, out, count = p[half:], q[half:], out[half:], rest


@kernel
def draw_given_sums(p: np.ndarray, q: np.ndarray, counts: np.ndarray, stream: np.ndarray) -> np.ndarray:
    """One row of `draw_given_sum` for each count."""
    work, pmf = workspace(len(p)), np.empty(len(p) + 1)
    out = np.empty((len(counts), len(p)), np.uint8)
    theta = 0.0
    for row, count in enumerate(counts):
        theta = tilt_to(p, q, float(count), theta, work)[0]
        draw_given_sum(p, q, count, theta, out[row], work, pmf, stream)
    return out


@kernel(lean=True)
def swap_given_sum(
    log_odds: np.ndarray, order: np.ndarray, count: int, swaps: int, stream: np.ndarray
) -> None:
    """Metropolis swaps of a success with a failure. The first `count` of `order` are the successes."""
    if 0 < count < len(order):
        for _ in range(swaps):
            one, zero = below(count, stream), count + below(len(order) - count + 1, stream)
            # The extra choice does nothing: without it, two equal variables would alternate for ever.
            if zero < len(order) and uniform(stream) < math.exp(log_odds[order[zero]] - log_odds[order[one]]):
                order[one], order[zero] = order[zero], order[one]


@kernel
def log_convolve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The log-probabilities of a sum of two counts, from theirs."""
    backwards, result = b[::-1].copy(), np.empty(len(a) + len(b) - 1)
    for k in range(len(result)):
        left = a[max(0, k - len(b) + 1) : k + 1]
        right = backwards[max(0, len(b) - 1 - k) :]
        top, total = -np.inf, 0.0
        for j in range(len(left)):
            top = running_max(top, left[j] + right[j])
        for j in range(len(left)):
            total = running_sum(total, exp(left[j] + right[j] - top))
        result[k] = top + math.log(total) if top > -np.inf else top
    return result
