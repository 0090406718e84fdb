"""Gillespie's (1977) direct method for the competition model on bins, in Numba.

An event costs one vectorised pass over the occupied stretch of bins, which updates the crowding and the rates, and a
search within that stretch. No exponential is taken in the loop.
"""

import numba
import numpy as np


@numba.njit(fastmath=True)
def final_counts(
    rng: np.random.Generator, start: np.ndarray, duration: float, size: float, sigma: float, rate: float, sd: float
) -> np.ndarray:
    """The counts after `duration`, with a turnover of 1."""
    bins = len(start)
    traits, counts = np.linspace(-1, 1, bins), start.astype(np.float64)
    effect = np.exp(-((traits[:, None] - traits[None]) ** 2) / (2 * sigma**2)) / size
    growth, rates = 1 - traits**2 - effect @ counts, np.zeros(bins)
    occupied = np.flatnonzero(counts)
    low, high, t, changed, change = occupied[0], occupied[-1] + 1, 0.0, 0, 0.0
    while True:
        # Slices count from 0, so Numba needs no check for negative indices, and can vectorise the loop.
        g, n, r, e, total = growth[low:high], counts[low:high], rates[low:high], effect[changed, low:high], 0.0
        for i in range(len(g)):
            g[i] -= change * e[i]
            r[i] = n[i] * (2 + abs(g[i]))
            total += r[i]
        if total == 0 or (t := t + rng.standard_exponential() / total) > duration:
            return counts
        left, i = rng.random() * total, 0
        while i < len(r) - 1 and left >= r[i]:
            left -= r[i]
            i += 1
        changed, births = low + i, n[i] * (1 + max(g[i], 0.0))
        change = 1.0 if left < births else -1.0
        if left < rate * births:
            changed = min(max(changed + round(rng.standard_normal() * sd * (bins - 1) / 2), 0), bins - 1)
            for new in range(changed, low):
                growth[new] = 1 - traits[new] ** 2 - effect[new] @ counts
            for new in range(high, changed + 1):
                growth[new] = 1 - traits[new] ** 2 - effect[new] @ counts
            low, high = min(low, changed), max(high, changed + 1)
        counts[changed] += change
        while high - low > 1 and counts[low] == 0:
            low += 1
        while high - low > 1 and counts[high - 1] == 0:
            high -= 1
