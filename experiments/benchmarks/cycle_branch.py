"""A branch of 200 cycles with their multipliers, against SciPy."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import solve_ivp

import jaxdyn as jd

from ._harness import Row, peak_megabytes, print_rows, timed

SPAN = (3.2, 12.0)


class _RosenzweigMacArthur(jd.Model):
    K: float = SPAN[0]

    def vector_field(self, t: Float[Array, ""], y: Float[Array, "2"]) -> Float[Array, "2"]:
        prey, predator = y
        eaten = prey / (1 + prey) * predator
        return jnp.array([prey * (1 - prey / self.K) - eaten, 2 * eaten - predator])


def _in_logs(t: float, z: np.ndarray, K: float) -> list[float]:
    """The log densities and their variational equations, written out by hand."""
    u, v, a, b, c, d = z.tolist()
    n, p = math.exp(u), math.exp(v)
    uu, uv, vu = n * (p / (1 + n) ** 2 - 1 / K), -p / (1 + n), 2 * n / (1 + n) ** 2
    return [1 - n / K + uv, 2 * n / (1 + n) - 1, uu * a + uv * c, uu * b + uv * d, vu * a, vu * b]


def _shooting(capacities: np.ndarray) -> Float[np.ndarray, "cycle 2"]:
    """Newton's method on the section prey = 1, from the line through the last two cycles. Periods and multipliers."""
    unknowns, rows = [np.array([0.8, 11.3])], []
    for i, K in enumerate(capacities):
        x = unknowns[-1]
        if i > 1:
            x = x + (x - unknowns[-2]) * (K - capacities[i - 1]) / (capacities[i - 1] - capacities[i - 2])
        while True:
            end = solve_ivp(_in_logs, (0, x[1]), [0, x[0], 1, 0, 0, 1], "DOP853", args=(K,), rtol=1e-11, atol=1e-11)
            last = end.y[:, -1]
            slopes = np.column_stack([last[[3, 5]] - [0, 1], _in_logs(0, last, K)[:2]])
            step = np.linalg.solve(slopes, [0, x[0]] - last[:2])
            x = x + step
            if np.max(np.abs(step / x)) < 1e-9:
                break
        unknowns.append(x)
        rows.append([x[1], np.min(np.abs(np.linalg.eigvals(last[2:].reshape(2, 2))))])
    return np.array(rows)


def run() -> list[Row]:
    """The baseline is given the values of K that jaxdyn chose, and finds no extremes or bifurcations."""
    model = _RosenzweigMacArthur()
    start = jd.cycle(model, [1.0, 2.0])
    ours = timed(lambda: jd.continue_cycle(model, "K", SPAN, start, max_step=0.00536))
    branch, peak = ours.value, peak_megabytes()
    theirs = timed(lambda: _shooting(np.asarray(branch.parameter)), 0)
    periods = np.max(np.abs(branch.period / theirs.value[:, 0] - 1))
    multipliers = np.max(np.abs(np.abs(branch.multipliers[:, 1]) - theirs.value[:, 1]))
    accuracy = f"periods differ by {periods:.0e}, multipliers by {multipliers:.0e}"
    task = f"Branch of {int(branch.count)} cycles"
    return [Row(task, "SciPy shooting", ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, peak)]


if __name__ == "__main__":
    print_rows(run())
