"""The aposematism model as the paper tells it, in NumPy. Arrays run over replicates, and nothing else is batched."""

import numpy as np

POOL = (125, 49, 114, 3, 15, 10, 3, 10, 14, 6, 3, 24, 6)
NEIGHBOURS = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j])
DEFAULTS = {"c_a": 0.02, "c_c": 0.01, "alpha_c": 0.04, "T": 100, "N": 400, "mig_gen": 2, "mutation_rate": 1e-5}


def bout(rng, p, n_a, n_c, wary, L_a, L_c, duration, skip=False):
    """Encounter by encounter, or with `skip` from detection to detection. Works in place; gives the detections."""
    t, detections = np.zeros(len(n_a)), np.zeros(len(n_a), int)
    end = duration - 1e-9  # a sum of thirds that should reach the end exactly
    while (active := (t < end) & (n_a + n_c > 0)).any():
        n = np.maximum(n_a + n_c, 1)
        if skip:
            seen = n_a * p["c_a"] + n_c * p["c_c"]
            t += (rng.geometric(seen / n) - 1) / n
            aposematic, detected = rng.random(len(t)) * seen < n_a * p["c_a"], active & (t < end)
        else:
            aposematic = rng.random(len(t)) * n < n_a
            detected = active & (rng.random(len(t)) < np.where(aposematic, p["c_a"], p["c_c"]))
        t += 1 / n
        (i,) = np.nonzero(detected)
        a = aposematic[i]
        spared = a & (wary[i] > 0)
        killed = ~spared & (rng.random(len(i)) < np.exp(np.where(a, -p["alpha_a"] * L_a[i], -p["alpha_c"] * L_c[i])))
        t[i] += np.where(killed, 1, 0.5)
        detections[i] += 1
        wary[i[spared]] -= 1
        for count, kills, victims in ((n_a, L_a, i[killed & a]), (n_c, L_c, i[killed & ~a])):
            count[victims] -= 1
            kills[victims] += 1
    return detections


def shared_season(rng, p, n_a, n_c, memory):
    """In row-major order: the resident, then three distinct neighbours. Arrays are [replicate, row, column]."""
    runs, rows, columns = n_a.shape
    for i, j in np.ndindex(rows, columns):
        guests = NEIGHBOURS[np.argsort(rng.random((runs, 8)))[:, :3].T]
        for offset in (np.zeros((runs, 2), int), *guests):
            home = (slice(None), np.arange(runs), (i + offset[:, 0]) % rows, (j + offset[:, 1]) % columns)
            mind = memory[home]
            bout(rng, p, n_a[:, i, j], n_c[:, i, j], *mind, p["T"] / 4, skip=True)
            memory[home] = mind


def run(rng, runs, start, generations, **p):
    """The aposematic counts as [generation, replicate, row, column]."""
    p, shape = DEFAULTS | p, (runs, *start.shape)

    def recruits():
        present = rng.random(shape) < p.get("presence", 1)
        return np.stack([rng.choice(POOL, shape), *np.zeros((3, *shape), int), present])  # wary, L_a, L_c, age, present

    predators, history = recruits(), [np.broadcast_to(start, shape)]
    predators[3] = rng.integers(p["pred_gen"], size=shape)
    for generation in range(1, generations + 1):
        mutants = (p["mutation_rate"] * p["N"] * start.size + rng.random(runs)).astype(int)
        n_a = np.minimum(
            history[-1] + rng.multinomial(mutants, np.ones(start.size) / start.size).reshape(shape), p["N"]
        )
        n_c = p["N"] - n_a
        if p.get("predators") == "shared":
            shared_season(rng, p, n_a, n_c, predators[:3])
        else:
            *memory, _, present = predators.reshape(5, -1)
            bout(rng, p, n_a.reshape(-1), n_c.reshape(-1), *memory, p["T"] * present, skip=True)
        n_a = rng.binomial(p["N"], n_a / (n_a + n_c))
        if generation >= p["mig_gen"]:
            arriving, left = np.zeros(shape, int), p["N"]
            for offset in NEIGHBOURS:
                group = rng.hypergeometric(n_a, left - n_a, p["n_mig"])
                n_a, left, arriving = n_a - group, left - p["n_mig"], arriving + np.roll(group, offset, (1, 2))
            n_a = n_a + arriving
        predators[3] += 1
        predators = np.where(predators[3] >= p["pred_gen"], recruits(), predators)
        if p.get("predators") == "shuffled":
            order = np.argsort(rng.random((1, runs, start.size)))
            predators = np.take_along_axis(predators.reshape(5, runs, -1), order, 2).reshape(5, *shape)
        predators = np.ascontiguousarray(predators)
        history.append(n_a)
    return np.array(history)
