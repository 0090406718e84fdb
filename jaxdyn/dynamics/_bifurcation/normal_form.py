"""The first Lyapunov coefficient of a Hopf or a Neimark-Sacker point, by the formulas of Kuznetsov (2004)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._core.status import mask
from ..._jax.compiling import compiled
from ..._jax.tracing import frozen, tolerance
from ..._solve.curves.crossings import Event
from ..._solve.curves.curve import Scalar
from .equilibrium_curve import EquilibriumCurve, eigenpair

CRITICALITIES = ("none", "supercritical", "subcritical", "degenerate")


def first_coefficient(
    curve: EquilibriumCurve, y: Float[Array, " n"], p: Scalar, frequency: Scalar
) -> tuple[Scalar, Scalar]:
    """The coefficient for the eigenvalue at this angular frequency, and the size of the terms that it is a sum of."""
    discrete, identity = curve.system.model.discrete, jnp.eye(len(y))
    slopes = jax.jacfwd(lambda y: curve.residual(y, p))
    jacobian, near = slopes(y), jnp.exp(1j * frequency) - 1 if discrete else 1j * frequency
    value, right = eigenpair(jacobian, lambda values: jnp.argmin(jnp.abs(values - near)))
    right = right / jnp.linalg.norm(right)
    _, left = eigenpair(jacobian.T, lambda values: jnp.argmin(jnp.abs(values - near)))
    left = left / (left @ right)

    plane, origin, along = jnp.stack([right.real, right.imag], axis=1), jnp.zeros(2), jnp.array([1, 1j])
    second = jax.jacfwd(lambda shift: slopes(y + plane @ shift))(origin) @ along
    third = jax.jacfwd(jax.jacfwd(jax.jacfwd(lambda shift: curve.residual(y + plane @ shift, p))))(origin)
    doubled = (1 + value) ** 2 - 1 if discrete else 2 * value
    mean = -jnp.linalg.solve(jacobian, (second @ right.conj()).real)
    harmonic = jnp.linalg.solve(doubled * identity - jacobian, second @ right)
    total = third @ along @ along @ along.conj() + 2 * second @ mean + second.conj() @ harmonic
    terms = jnp.abs(third).sum(axis=(1, 2, 3)) + jnp.abs(second) @ (2 * jnp.abs(mean) + jnp.abs(harmonic))
    factor = 0.5 / (1 + value) if discrete else 0.5 / value.imag
    return (factor * left @ total).real, frozen(jnp.abs(factor * left) @ terms)


@compiled("none")
def hopf_coefficient(curve: EquilibriumCurve, state: PyTree, p: Scalar, event: Event) -> tuple[Scalar, Int[Array, ""]]:
    """The coefficient at an event, and an index into `CRITICALITIES`."""
    hopf, y = event.kind == curve.kinds.index("hopf"), curve.system.model._pack(state)
    value, terms = first_coefficient(curve, y, p, event.frequency)
    clear = event.simple & (jnp.abs(value) > tolerance(1e-8) * terms)
    if curve.system.model.discrete:  # at a strong resonance the coefficient does not decide
        clear &= jnp.min(jnp.abs(jnp.exp(1j * event.frequency * jnp.arange(1, 5)) - 1)) > tolerance(1e-6)
    return mask(value, hopf & event.simple), hopf * jnp.where(clear, jnp.where(value < 0, 1, 2), 3)
