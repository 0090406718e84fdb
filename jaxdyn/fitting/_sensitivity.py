"""How a result changes with each parameter."""

import functools
import itertools
from collections.abc import Callable, Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.codes import NO_DERIVATIVE, OK
from .._core.status import Status, first_failure, listening, mask, report
from .._core.text import number, table
from .._jax.compiling import compiled
from .._jax.second_pass import any_of, deferring, in_two_passes
from .._jax.tracing import as_floats, is_concrete
from .._solve.implicit import jacobian_of
from ._optimise.coordinates import Free, M


class Sensitivity(eqx.Module):
    """A `value`, and by parameter its `derivative` and its `elasticity`, the relative change per relative change.

    Each has the value's shape followed by the parameter's. A nested parameter goes by its path, such as "prey.r".
    """

    value: Float[Array, "*shape"]
    status: Status
    _jacobian: Float[Array, "*shape n"]
    _elasticities: Float[Array, "*shape n"]
    _parameters: Float[Array, " n"]
    _free: Free

    @property
    def derivative(self) -> dict[str, Array]:
        """∂value/∂parameter."""
        return self._free.split(self._jacobian)

    @property
    def elasticity(self) -> dict[str, Array]:
        """∂log value/∂log parameter. It is not finite where the value is 0."""
        return self._free.split(self._elasticities)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.status.code.ndim or self.value.size > 8:
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No sensitivities. {self.status}"
        columns = (np.moveaxis(np.asarray(values), -1, 0) for values in (self._jacobian, self._elasticities))
        rows = zip(self._free.labels, self._parameters, *columns, strict=True)
        header = ("parameter", "value", "derivative", "elasticity")
        lines, weights = [f"Sensitivity of {number(self.value)}"], self._free.weights
        if not weights.all():
            lines.append(table(header, itertools.compress(rows, ~weights)))
        if weights.any():
            lines.append(f"Also in .derivative: {self._free.described(weights)}.")
        return "\n".join(lines)


def sensitivity(
    fn: Callable[[M], ArrayLike], model: M, free: str | Iterable[str] | None = None, *, throw: bool = True
) -> Sensitivity:
    """How a result changes with each parameter.

    The derivatives are taken in reverse mode if there are over 32 unknowns and under half as many results.

    Args:
        fn: A function from a model to a number or an array.
        model: The model at which to differentiate.
        free: The parameters to vary; all by default. A module stands for all its arrays, and a path such as
            "prey.r" for one.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the numbers are NaN.

    Returns:
        The `Sensitivity`.

    Raises:
        ValueError: If `fn` is not a function, or there is no such parameter.
        SolverError: If a solve inside `fn` fails, or a derivative is not finite.

    Example:
        >>> class Decay(jd.Model):
        ...     rate: float = 1.0
        ...     def vector_field(self, t, n): return -self.rate * n
        >>> float(jd.sensitivity(lambda m: 1 / m.rate, Decay(2.0)).elasticity["rate"])
        -1.0
    """
    chosen = Free.of(model, free)
    if not callable(fn) or not chosen.labels:
        raise ValueError("sensitivity takes a function of the model, and then a model with at least one parameter.")
    run = functools.partial(_differentiate, fn, model, chosen)
    result = in_two_passes(lambda: run(True), lambda: run(False)[0])
    report(result.status, throw)
    return result


@compiled()
def _differentiate(fn: Callable[[M], ArrayLike], model: M, free: Free, first_pass: bool) -> tuple[Sensitivity, Array]:
    def value(x: Float[Array, " n"]) -> tuple[Array, tuple[Array, Array]]:
        with listening() as heard:
            result = as_floats(fn(free.put(model, x)), "What the function returns")
        return result, (result, first_failure(*((jnp.any(~s.ok), jnp.max(s.code)) for s in heard)))

    x = free.take(model)
    with deferring(first_pass) as flags:
        jacobian, (result, code) = jacobian_of(value, x)
    finite = jnp.all(jnp.isfinite(jacobian)) & jnp.all(jnp.isfinite(result))
    status = Status(first_failure((code != OK, code), (~finite, NO_DERIVATIVE)))
    result, jacobian = mask((result, jacobian), status.ok)
    return Sensitivity(result, status, jacobian, jacobian * x / result[..., None], x, free), any_of(flags)
