"""Calling a model's own methods, with plain words for the slips that JAX words badly or lets pass."""

import contextlib
from collections.abc import Iterator

import jax

try:
    from jax._src.config import check_static_indices
except ImportError:  # then an index past the end is clamped, as elsewhere in JAX
    check_static_indices = contextlib.nullcontext

_CURES = {
    jax.errors.TracerArrayConversionError: "cannot hand its values to NumPy; use jax.numpy (jnp) in place of np",
    jax.errors.TracerBoolConversionError: "cannot use if, and, or, min or max on values; use jnp.where, & and |",
    jax.errors.ConcretizationTypeError: "cannot turn its values into Python numbers; use jax.numpy in place of math",
}


class UntraceableError(ValueError, TypeError):
    """Bad input to jaxdyn, and still a `TypeError`, as JAX's own errors are."""


def is_checking_indices() -> bool:
    """Whether an index past the end now raises."""
    return getattr(check_static_indices, "value", False)


def checking_indices(on: bool) -> contextlib.AbstractContextManager[object]:
    """Within this block, an index past the end raises if `on`, and is otherwise clamped."""
    return check_static_indices(on)


@contextlib.contextmanager
def users_code(name: str) -> Iterator[None]:
    """Around a call of the model called `name`. An index such as `y[2]` for two states raises, and is not clamped."""
    try:
        with checking_indices(True):
            yield
    except tuple(_CURES) as error:
        cure = next(text for kind, text in _CURES.items() if isinstance(error, kind))
        raise UntraceableError(f"{name} is compiled, so it {cure}.").with_traceback(error.__traceback__) from None
