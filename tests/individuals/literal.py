"""Gillespie's (1977) method, one event at a time, for many replicates side by side."""

import numpy as np


def gillespie(counts, duration, rates, changes, replicates):
    """`rates(counts[replicate, entry])` gives [replicate, event], and `changes[event]` is what an event adds."""
    random, counts, t = np.random.default_rng(0), np.tile(counts, (replicates, 1)), np.zeros(replicates)
    going = np.arange(replicates)
    while len(going):
        sums = np.cumsum(rates(counts[going]), axis=1)
        with np.errstate(divide="ignore"):
            t[going] += random.exponential(size=len(going)) / sums[:, -1]
        sums, going = sums[t[going] < duration], going[t[going] < duration]
        counts[going] += changes[np.sum(sums < random.random((len(going), 1)) * sums[:, -1:], axis=1)]
    return counts


def landings(bins, sd):
    """The chance that a mutant of bin i lands in bin j, for `sd` of at least 1.2 bins."""
    chances, steps = np.zeros((bins, bins)), np.arange(-50, 51)
    for parent in range(bins):
        np.add.at(chances[parent], np.clip(parent + steps, 0, bins - 1), np.exp(-(steps**2) / (2 * sd**2)))
    return chances / chances.sum(axis=1, keepdims=True)
