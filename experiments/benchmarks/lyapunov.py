"""A 100×100 map of the Lyapunov exponents of Lorenz (1963), against SciPy."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import solve_ivp

import jaxdyn as jd

from ._harness import Row, peak_megabytes, print_rows, timed

SIZE, DURATION, SAMPLED_CELLS = 100, 20.0, 30


class _Lorenz(jd.Model):
    r: float = 28.0
    sigma: float = 10.0

    def vector_field(self, t: Float[Array, ""], y: Float[Array, "3"]) -> Float[Array, "3"]:
        return jnp.array([self.sigma * (y[1] - y[0]), y[0] * (self.r - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def _benettin(r: float, sigma: float) -> Float[np.ndarray, "3"]:
    """With the same transient and tolerance, and a QR factorisation every half unit of time."""

    def rates(t: float, z: np.ndarray) -> np.ndarray:
        x, y, w = z[:3].tolist()
        jacobian = np.array([[-sigma, sigma, 0], [r - w, -1, -x], [y, x, -8 / 3]])
        return np.append([sigma * (y - x), x * (r - w) - y, x * y - 8 / 3 * w], jacobian @ z[3:].reshape(3, 3))

    z, growths = np.append(np.ones(3), np.eye(3)), []
    for _ in range(round(2.5 * DURATION)):
        z = solve_ivp(rates, (0, 0.5), z, "DOP853", rtol=1e-7, atol=1e-8).y[:, -1]
        basis, triangle = np.linalg.qr(z[3:].reshape(3, 3))
        z[3:] = basis.ravel()
        growths.append(np.log(np.abs(np.diagonal(triangle))))
    return np.sum(growths[len(growths) // 5 :], axis=0) / DURATION


def run() -> list[Row]:
    """The exponents must sum to the trace of the Jacobian."""

    def cell(model: _Lorenz) -> dict[str, Array]:
        found = jd.lyapunov(model, jnp.ones(3), DURATION)
        return {"exponents": found.exponents, "stderr": found.stderr}

    axes = {"r": np.linspace(10, 50, SIZE), "sigma": np.linspace(5, 15, SIZE)}
    r, sigma = (axis.ravel() for axis in np.meshgrid(*axes.values(), indexing="ij"))
    ours = timed(lambda: jd.sweep(cell, _Lorenz(), axes, progress=False), 1)
    peak, some = peak_megabytes(), np.random.default_rng(0).choice(SIZE**2, SAMPLED_CELLS, replace=False)
    theirs = timed(lambda: np.array([_benettin(*cell) for cell in zip(r[some], sigma[some], strict=True)]), 0)
    exponents, stderr = (ours.value[name].values.reshape(-1, 3) for name in ("exponents", "stderr"))
    total = np.max(np.abs(exponents.sum(axis=1) + sigma + 11 / 3))
    apart = np.max(np.abs(exponents[some] - theirs.value) / stderr[some])
    accuracy = f"sum off by {total:.0e}; within {apart:.1f} standard errors of the baseline"
    task, baseline = f"Lorenz's exponents, {SIZE}×{SIZE}", f"SciPy DOP853, scaled up from {SAMPLED_CELLS} cells"
    scaled = theirs.seconds * SIZE**2 / len(some)
    return [Row(task, baseline, ours.seconds, scaled, accuracy, ours.compile_seconds, peak)]


if __name__ == "__main__":
    print_rows(run())
