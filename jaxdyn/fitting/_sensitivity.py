"""How a result changes with each parameter."""

from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics._quick_jit import brisk_jit
from ..numerics._status import OK, Status, define, first_failure, listening, mask, report
from ..numerics._text import number, table
from ..numerics._tracing import as_floats, is_concrete
from ._coordinates import Free, M

NO_DERIVATIVE = define(
    96,
    "no_derivative",
    "The value or one of its derivatives is not finite; call the function itself, or leave parameters out with free=.",
)


class Sensitivity(eqx.Module):
    """A `value`, and by parameter its `derivative` and its `elasticity`, the relative change per relative change.

    Each has the value's shape followed by the parameter's.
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
        return f"Sensitivity of {number(self.value)}\n{table(header, rows)}"


def sensitivity(
    fn: Callable[[M], ArrayLike], model: M, free: str | Iterable[str] | None = None, *, throw: bool = True
) -> Sensitivity:
    """The derivatives of `fn(model)`, a number or an array, in every parameter or in those named by `free`."""
    chosen = Free.of(model, free)
    if not callable(fn) or not chosen.labels:
        raise ValueError("sensitivity takes a function of the model, and then a model with at least one parameter.")

    def value(x: Float[Array, " n"]) -> tuple[Array, tuple[Array, Array]]:
        with listening() as heard:
            result = as_floats(fn(chosen.put(model, x)), "What the function returns")
        return result, (result, first_failure(*((jnp.any(~s.ok), jnp.max(s.code)) for s in heard)))

    @brisk_jit
    def run(x: Float[Array, " n"]) -> Sensitivity:
        jacobian, (result, code) = jax.jacfwd(value, has_aux=True)(x)
        finite = jnp.all(jnp.isfinite(jacobian)) & jnp.all(jnp.isfinite(result))
        status = Status(first_failure((code != OK, code), (~finite, NO_DERIVATIVE)))
        result, jacobian = mask((result, jacobian), status.ok)
        return Sensitivity(result, status, jacobian, jacobian * x / result[..., None], x, chosen)

    result = run(chosen.take(model))
    report(result.status, throw)
    return result
