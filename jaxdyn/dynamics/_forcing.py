"""Tables of forcing, and pulses."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.text import number
from .._jax.tracing import as_floats, is_concrete

F = TypeVar("F", bound=Callable[..., Any])


class Forcing(eqx.Module):
    """A table of conditions against time, to be a field of a model and called as `self.rain(t)`.

    Every solver ends steps on the knots, so no event in the table is stepped over. Before the first knot and after
    the last, the value stays as it is there. A fit takes that only from a table in steps or of one brief event, and
    refuses a record that ends too soon. For a table that repeats, call it with `t % period`.

    Args:
        times: The knots, in increasing order.
        values: A number, or an array, for each knot.
        kind: "linear" joins the values by straight lines. "step" holds each value until the next knot.

    Raises:
        ValueError: If the times are not finite and increasing, or if there is not one finite value for each.

    Example:
        >>> rain = jd.Forcing([0, 10, 11, 12], [0, 0, 4, 0])
        >>> float(rain(10.5))
        2.0
    """

    times: Float[Array, " knot"]
    values: Float[Array, "knot ..."]
    kind: str = eqx.field(static=True)

    def __init__(self, times: Any, values: Any, kind: str = "linear") -> None:
        self.times, self.values, self.kind = as_floats(times, "times"), as_floats(values, "values"), kind

    def __check_init__(self) -> None:
        if self.kind not in ("linear", "step"):
            raise ValueError(f'The kind of a Forcing must be "linear" or "step", not {self.kind!r}.')
        if self.times.ndim != 1 or not self.times.size or self.values.shape[:1] != self.times.shape:
            shapes = f"{self.times.shape} and {self.values.shape}"
            raise ValueError(f"A Forcing needs a vector of times and a value for each, not shapes {shapes}.")
        for name, column in (("times", self.times), ("values", self.values)):
            if is_concrete(column) and len(bad := np.argwhere(~np.isfinite(column))):
                raise ValueError(f"The {name} of a Forcing must be finite, but row {bad[0, 0]} is NaN or infinite.")
        if is_concrete(self.times) and len(bad := np.flatnonzero(np.diff(np.asarray(self.times)) <= 0)):
            before, after = np.asarray(self.times)[bad[0] : bad[0] + 2]
            raise ValueError(f"The times of a Forcing must increase, but {number(after)} follows {number(before)}.")

    def __call__(self, t: Float[ArrayLike, "*time"]) -> Float[Array, "..."]:
        """The value at time `t`."""
        t = as_floats(t, "t")
        row = jnp.maximum(jnp.searchsorted(self.times, t, side="right") - 1, 0)
        if self.kind == "step" or len(self.times) == 1:
            return self.values[row]
        row = jnp.minimum(row, len(self.times) - 2)
        start, end, first, last = self.times[row], self.times[row + 1], self.values[row], self.values[row + 1]
        share = jnp.where(t < start, 0.0, jnp.where(t > end, 1.0, (t - start) / (end - start)))
        return first + jnp.expand_dims(share, range(t.ndim, first.ndim)) * (last - first)


class PulseOptions(NamedTuple):
    """The arguments of `pulse`."""

    at: Any
    others: bool
    guild: str | None


def pulse(
    *, at: Sequence[float] | Float[ArrayLike, " time"] | str, others: bool = False, guild: str | None = None
) -> Callable[[F], F]:
    """Declare a method `(self, t, y)` of a `jd.Model` to be a pulse: it returns the state just after time `t`.

    An output at the time of a pulse shows the state after it, and no pulse acts at the start of a run. Pulses at one
    time act in the order of their definitions, and a time that is listed twice acts twice. In discrete time a pulse
    acts on the generation that it is dated to.

    In a model that evolves, the method is `(self, trait, env)`, and returns what the densities of a type are multiplied
    by: a number, one per class, or a matrix over the classes. So the pulse is part of fitness.

    Args:
        at: The times, or the name of a field or property that holds them. If the model has a `period`, they lie
            within one period, and repeat.
        others: In a model that evolves, the method is `(self, community, env)`, and returns the new `others`.
        guild: The guild that the pulse acts on, if not on all.

    Returns:
        The decorator.

    Raises:
        ValueError: If the times are not finite numbers.

    Example:
        >>> class Harvested(jd.Model):
        ...     period = 1.0
        ...     def vector_field(self, t, n): return 0 * n
        ...     @jd.pulse(at=(0.5,))
        ...     def harvest(self, t, n): return n / 2
        >>> float(jd.simulate(Harvested(), 1.0, [0, 3]).final)
        0.125
    """
    times = at if isinstance(at, str) else _checked_times(at, "at")

    def declare(method: F) -> F:
        method._jaxdyn_pulse = PulseOptions(times, bool(others), guild)  # pyright: ignore[reportFunctionMemberAccess]
        return method

    return declare


def _declared(model: Any) -> dict[str, PulseOptions]:
    members = {name: member for cls in reversed(type(model).__mro__) for name, member in vars(cls).items()}
    options = {name: getattr(member, "__dict__", {}).get("_jaxdyn_pulse") for name, member in members.items()}
    return {name: its for name, its in options.items() if isinstance(its, PulseOptions)}


def pulse_options(model: Any, name: str) -> PulseOptions:
    """How the pulse of that name was declared."""
    return _declared(model)[name]


def pulses_of(model: Any) -> dict[str, Float[Array, " time"]]:
    """The times of each of a model's pulses, by the name of its method. A view of a model has that model's."""
    model, pulses = getattr(model, "_jaxdyn_viewed", model), {}
    for name, (at, *_) in _declared(model).items():
        label = f"{type(model).__name__}.{name}"
        if isinstance(at, str) and not hasattr(model, at):
            raise ValueError(f"The pulse {label} takes its times from {at!r}, which is no field or property.")
        times = _checked_times(getattr(model, at), f"The times of {label}") if isinstance(at, str) else at
        if model.discrete and is_concrete(times) and np.any(np.asarray(times) % 1):
            raise ValueError(
                f"{type(model).__name__} has discrete time, so the times of {label} must be whole numbers."
            )
        if times.size:
            pulses[name] = times
    return pulses


def _checked_times(given: Any, name: str) -> Float[Array, " time"]:
    times = as_floats(given, name)
    if not is_concrete(times):
        return times.ravel()
    if not np.all(np.isfinite(times)):
        raise ValueError(f"{name} must be finite, not {number(times)}.")
    return as_floats(np.ravel(np.asarray(times)), name)
