"""The crypsis outcomes as a SciPy script: warm-started fsolve, brentq and finite differences, on plain floats.

It shares no code with jaxdyn, and assumes equal habitats with the default r, K, c and h.
"""

import dataclasses
import math
from collections.abc import Sequence

from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

R, K, C, H, Z = 1.0, 100.0, 0.05, 0.01, 4.0
# The traits that `crypsis.outcome` scans.
_HALF = [1e-12, 1e-8, 1e-5, 1e-3, *((i + 0.5) / 24 for i in range(12)), 0.5 - 1e-5]
GRID = [*_HALF, *(1 - share for share in reversed(_HALF))]


def _logistic(z: float) -> float:
    return 1 / (1 + math.exp(-z))


@dataclasses.dataclass
class Cell:
    """One parameter set. `state` is the last equilibrium (N1, N2, then the predators), the next solve's start."""

    variant: str
    a_max: float = 0.1
    x: float = 1.5
    D: float = 0.1
    m: float = 0.1
    state: Sequence[float] = ()

    def attack(self, u: float) -> tuple[float, float]:
        return self.a_max * u**self.x, self.a_max * (1 - u) ** self.x

    def terms(self, a: tuple[float, float], y: Sequence[float]) -> tuple[float, float, float, float, list[float]]:
        """Deaths per unit attack rate and emigration in each habitat, and the predators' per-capita growth."""
        seen1, seen2 = a[0] * y[0], a[1] * y[1]
        if self.variant == "PredatorChoice":
            best = _logistic(Z * (max(seen1, seen2) / max(min(seen1, seen2), 1e-300) - 1)) if seen1 * seen2 > 0 else 1
            beta = best if seen1 >= seen2 else 1 - best
            found = beta * seen1 + (1 - beta) * seen2
            free = 1 / (1 + H * found)
            return beta * y[2] * free, (1 - beta) * y[2] * free, self.D, self.D, [C * found * free - self.m]
        free1, free2 = 1 / (1 + H * seen1), 1 / (1 + H * seen2)
        leave1 = leave2 = self.D
        if self.variant == "PreyChoice":
            ratio = abs((y[0] / K + a[0] * y[2] * free1) / (y[1] / K + a[1] * y[3] * free2))
            leave1, leave2 = 2 * self.D * _logistic(Z * (ratio - 1)), 2 * self.D * _logistic(Z * (1 / ratio - 1))
        return y[2] * free1, y[3] * free2, leave1, leave2, [C * seen1 * free1 - self.m, C * seen2 * free2 - self.m]

    def per_capita(self, a: tuple[float, float], y: Sequence[float]) -> list[float]:
        hunt1, hunt2, leave1, leave2, predators = self.terms(a, y)
        first = R * (1 - y[0] / K) - a[0] * hunt1 - leave1 + leave2 * y[1] / y[0]
        return [first, R * (1 - y[1] / K) - a[1] * hunt2 - leave2 + leave1 * y[0] / y[1], *predators]

    def equilibrium(self, u: float) -> Sequence[float]:
        """Try the predators that were present last time first, then the other sets, then integrate and try again."""
        a, pooled = self.attack(u), self.variant == "PredatorChoice"
        sets = [(True,), (False,)] if pooled else [(True, True), (False, True), (True, False), (False, False)]
        start = self.state or [K / 2, K / 2, *[1 / self.a_max] * len(sets[0])]
        for _ in range(4):
            for present in sorted(sets, key=lambda each: each != tuple(p > 0 for p in start[2:])):
                if (found := self._solve(a, start, present)) is not None:
                    self.state = found
                    return found
            logs = [math.log(max(value, 1e-3)) for value in start]
            run = solve_ivp(lambda _, z: self.per_capita(a, [math.exp(v) for v in z]), (0, 400), logs, "LSODA")
            start = [math.exp(value) for value in run.y[:, -1]]
        raise RuntimeError(f"No equilibrium for {self} at u = {u}.")

    def _solve(self, a: tuple[float, float], start: Sequence[float], present: Sequence[bool]) -> list[float] | None:
        def residual(array: Sequence[float]) -> list[float]:
            y = array.tolist()  # pyright: ignore[reportAttributeAccessIssue]
            rates = self.per_capita(a, y)
            return rates[:2] + [rate if here else p for rate, p, here in zip(rates[2:], y[2:], present, strict=True)]

        root, _, flag, _ = fsolve(residual, start, xtol=1e-10, full_output=True, maxfev=80)
        y = [float(value) * here for value, here in zip(root, (True, True, *present), strict=True)]
        if flag != 1 or min(y) < 0 or min(y[:2]) == 0:
            return None
        invaders = [rate for rate, here in zip(self.per_capita(a, y)[2:], present, strict=True) if not here]
        return y if max(invaders, default=0) <= 0 else None

    def fitness(self, mutant: float, u: float, y: Sequence[float]) -> float:
        hunt1, hunt2, leave1, leave2, _ = self.terms(self.attack(u), y)
        a = self.attack(mutant)
        first, second = R * (1 - y[0] / K) - a[0] * hunt1 - leave1, R * (1 - y[1] / K) - a[1] * hunt2 - leave2
        return (first + second) / 2 + math.sqrt((first - second) ** 2 / 4 + leave1 * leave2)

    def gradient(self, u: float) -> float:
        y, h = self.equilibrium(u), min(1e-5, 0.1 * u, 0.1 * (1 - u))
        return (self.fitness(u + h, u, y) - self.fitness(u - h, u, y)) / (2 * h)

    def is_ess(self, u: float) -> bool:
        y, h = self.equilibrium(u), 1e-4
        at = min(max(u, 2 * h), 1 - 2 * h)  # near an end, a step that fitted would leave only rounding
        return self.fitness(at + h, u, y) + self.fitness(at - h, u, y) < 2 * self.fitness(at, u, y)

    def outcome(self, grid: Sequence[float]) -> str:
        """Scan `grid`, refine each attracting sign change, and classify."""
        scanned = [(u, self.gradient(u), self.state) for u in grid]
        if any(max(state[2:]) == 0 for _, _, state in scanned):
            return "neutral"
        stable = []
        for (low, below, state), (high, above, _) in zip(scanned, scanned[1:], strict=False):
            if below > 0 >= above:
                self.state = state
                stable.append(self.is_ess(brentq(self.gradient, low, high, xtol=1e-12, rtol=1e-8)))  # pyright: ignore
        if len(stable) not in (1, 2) or len(set(stable)) > 1:
            return "other"
        return f"{'intermediate' if len(stable) == 1 else 'specialist'}_{'ess' if stable[0] else 'branching'}"
