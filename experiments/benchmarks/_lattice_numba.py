"""The aposematism model as a careful script would have it: Numba, one core, skipping from detection to detection."""

import math

import numba
import numpy as np
from jaxtyping import Int

POOL = np.array([125, 49, 114, 3, 15, 10, 3, 10, 14, 6, 3, 24, 6])
N, T, C_A, C_C, ALPHA_C, MUTATION_RATE = 400, 100.0, 0.02, 0.01, 0.04, 1e-5


@numba.njit(fastmath=True, error_model="numpy")
def _season(
    rng: np.random.Generator, n_a: int, wary: int, L_a: int, L_c: int, alpha_a: float
) -> tuple[float, int, int, int]:
    """The survivors' aposematic share, and the predator's new memory. Rates are recomputed only after a kill."""
    n_c, t = N - n_a, 0.0
    attack_a, attack_c = math.exp(-alpha_a * L_a), math.exp(-ALPHA_C * L_c)
    fade_a, fade_c = math.exp(-alpha_a), math.exp(-ALPHA_C)
    while t < T:
        per_encounter, seen_a, seen_c = 1 / (n_a + n_c), n_a * C_A, n_c * C_C
        mean_wait = -1 / math.log1p(-(seen_a + seen_c) * per_encounter)
        while t < T:
            t += math.floor(rng.standard_exponential() * mean_wait) * per_encounter
            if t >= T:
                break
            t += per_encounter + 0.5
            pick = rng.random() * (seen_a + seen_c)
            if wary > 0 and pick < seen_a:
                wary -= 1
            elif pick < seen_a * attack_a:
                n_a, L_a, attack_a, t = n_a - 1, L_a + 1, attack_a * fade_a, t + 0.5
                break
            elif seen_a + seen_c - pick < seen_c * attack_c:
                n_c, L_c, attack_c, t = n_c - 1, L_c + 1, attack_c * fade_c, t + 0.5
                break
    return n_a / (n_a + n_c), wary, L_a, L_c


@numba.njit(error_model="numpy")
def totals(
    rng: np.random.Generator,
    start: Int[np.ndarray, "rows columns"],
    generations: int,
    alpha_a: float,
    n_mig: int,
    pred_gen: int,
) -> Int[np.ndarray, " generation"]:
    """The aposematic total at the start and after each generation, with migration from the first."""
    n_a, (rows, columns) = start.copy(), start.shape
    wary = POOL[rng.integers(0, POOL.size, n_a.size)].reshape(rows, columns)
    age = rng.integers(0, pred_gen, (rows, columns))
    L_a, L_c, observed = np.zeros_like(n_a), np.zeros_like(n_a), np.full(generations + 1, n_a.sum())
    for generation in range(1, generations + 1):
        for _ in range(int(MUTATION_RATE * N * n_a.size + rng.random())):
            i, j = rng.integers(0, rows), rng.integers(0, columns)
            n_a[i, j] = min(n_a[i, j] + 1, N)
        after = np.zeros_like(n_a)
        for i in range(rows):
            for j in range(columns):
                share, wary[i, j], L_a[i, j], L_c[i, j] = _season(
                    rng, n_a[i, j], wary[i, j], L_a[i, j], L_c[i, j], alpha_a
                )
                for down in (-1, 0, 1):
                    for across in (-1, 0, 1):
                        group = n_mig if down or across else N - 8 * n_mig
                        after[(i + down) % rows, (j + across) % columns] += rng.binomial(group, share)
                age[i, j] += 1
                if age[i, j] == pred_gen:
                    wary[i, j], L_a[i, j], L_c[i, j], age[i, j] = POOL[int(rng.random() * POOL.size)], 0, 0, 0
        n_a, observed[generation] = after, after.sum()
    return observed
