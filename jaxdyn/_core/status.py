"""How a solve ended, and what becomes of the numbers when it failed."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .._jax.failures import mark
from .._jax.tracing import get_opaque_trace_state, is_concrete
from .codes import CODES, OK

T = TypeVar("T")


class Status(eqx.Module):
    """How a solve ended. It prints as a sentence, compares equal to its name, and is true on success."""

    code: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the solve succeeded. Works under `jit`."""
        return self.code == OK

    @property
    def name(self) -> Any:
        """A short name such as "ok" or "not_converged"; an array of them for a batch."""
        return self._look_up(0)

    @property
    def message(self) -> Any:
        """A sentence with the cause and the cure; an array of them for a batch."""
        return self._look_up(1)

    def _look_up(self, column: int) -> Any:
        texts = np.vectorize(lambda code: CODES[code][column], otypes=[str])(np.asarray(self.code))
        return texts if texts.ndim else str(texts)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        if not isinstance(other, str):
            return NotImplemented
        codes = {name: code for code, (name, _) in CODES.items()}
        if other not in codes:
            raise ValueError(f"No status is named {other!r}. The names are: {', '.join(codes)}.")
        return self.code == codes[other]

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __hash__(self) -> int:
        return hash(self.name)

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __str__(self) -> str:
        if not is_concrete(self):
            return "Status(traced)"
        if self.code.ndim == 0:
            return self.message
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        return "\n".join(f"{n} of {self.code.size}: {CODES[code][1]}" for code, n in zip(codes, counts, strict=True))

    def __repr__(self) -> str:
        return f"Status({np.asarray(self.name).tolist()!r})" if is_concrete(self) else str(self)


class SolverError(RuntimeError):
    """A solve failed outside `jit` and `vmap`. `.status` says why."""

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Int[Array, "*batch"]:
    """The code of the first `(failed, code)` pair that failed, or OK."""
    code = jnp.asarray(OK)
    for failed, its_code in reversed(checks):
        code = jnp.where(failed, its_code, code)
    return code.astype(jnp.int32)


def mask(tree: T, ok: ArrayLike) -> T:
    """Turn every float in `tree`, and its derivatives, into NaN unless `ok`. A `where` would leave derivatives of 0."""
    factor = jnp.where(ok, 1.0, jnp.nan)
    return jax.tree.map(
        lambda leaf: leaf * factor.astype(jnp.finfo(leaf.dtype).dtype) if eqx.is_inexact_array(leaf) else leaf, tree
    )


_listener: contextvars.ContextVar[tuple[object, list[Status]] | None] = contextvars.ContextVar("listener", default=None)


@contextlib.contextmanager
def listening() -> Iterator[list[Status]]:
    """Collect the statuses that would have raised had they not been traced.

    Only calls at this level are heard: for those in a further `jit`, `vmap` or loop, see `with_first_failure`.
    """
    heard: list[Status] = []
    token = _listener.set((get_opaque_trace_state(), heard))
    try:
        yield heard
    finally:
        _listener.reset(token)


def report(status: Status, throw: bool, where: str = "") -> None:
    """End a public function: outside `jit` and `vmap`, a failure raises. `where` precedes the status's sentence."""
    if not throw:
        return
    listener = _listener.get()
    if listener is not None and listener[0] == get_opaque_trace_state():
        listener[1].append(status)
    elif is_concrete(status):
        codes = np.ravel(status.code)
        if codes.any():
            sentence = CODES[int(codes[codes != OK][0])][1]
            raise SolverError(f"{where}: {sentence}" if where else sentence, status)
    else:
        mark(status.code)
