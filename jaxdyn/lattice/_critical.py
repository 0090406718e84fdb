"""The search for a critical parameter value."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.options import fraction, whole_number
from .._core.progress import progress_bar
from .._jax.compiling import recognising_once
from .._jax.tracing import as_floats, is_concrete, is_staging
from ..dynamics._parameters import check_names, parameter_values
from ._checkpoint import checked
from ._fixation import Event, fixation_probability
from ._model import Model
from ._threshold import CriticalValue, monotone_trend, pooled, threshold, transition


@recognising_once()
def critical_value(
    model: Model,
    name: str,
    span: tuple[float, float],
    start: Any,
    generations: int,
    key: PRNGKeyArray,
    *,
    replicates: int = 32,
    points: int = 6,
    rounds: int = 3,
    probability: float = 0.5,
    confidence: float = 0.95,
    integer: bool = False,
    event: Event | None = None,
    progress: bool = True,
    throw: bool = True,
) -> CriticalValue:
    """The value of a parameter at which runs fix with a given probability.

    Each round tries values across the stretch where the outcome is still in doubt, and `threshold` turns the counts
    into the estimate. The search adapts as it goes, so it cannot run under `jit` or `vmap`.

    Args:
        model: A `jd.lattice.Model`.
        name: The parameter.
        span: The lowest and the highest value to try.
        start: The first state, or the `.final` of an earlier run.
        generations: The most generations of a run.
        key: A random key.
        replicates: The runs at each value.
        points: The values in each round.
        rounds: The most rounds.
        probability: The share of runs that fix at the critical value.
        confidence: The confidence level of the interval.
        integer: Whether to try only whole values.
        event: A function of `(model, state)` that takes the place of `model.fixed` and `model.lost`.
        progress: Whether to show the progress of long work.
        throw: Whether it raises if there is no critical value. A run that fails always does.

    Returns:
        The `CriticalValue`.

    Raises:
        ValueError: If the model, the start or an option cannot be used.
        SolverError: If the share of runs that fix does not cross `probability`, or crosses it both ways; or if a run
            fails.
    """
    start, key = checked(model, start, key)
    if is_staging() or not is_concrete((model, span, start, key)):
        raise ValueError("critical_value cannot run under jit or vmap; fixation_probability can.")
    check_names(type(model), [name], parameter_values(model))
    limits = np.asarray(as_floats(span, "span"))
    if limits.shape != (2,) or not np.all(np.isfinite(limits)) or not limits[0] < limits[1]:
        raise ValueError(f"span must be two finite numbers, the lower first, not {span!r}.")
    if integer and np.any(limits % 1):
        raise ValueError(f"With integer=True the span must be two whole numbers, not {span!r}.")
    points, rounds = whole_number(points, "points", 2, 10_000), whole_number(rounds, "rounds", 1, 1000)
    probability, confidence = fraction(probability, "probability"), fraction(confidence, "confidence")

    values, fixed, trying = [], [], np.linspace(limits[0], limits[1], points)
    with progress_bar(f"Values of {name}", points * rounds, show=progress) as tick:
        for _ in range(rounds):
            trying = np.round(trying) if integer else trying
            models = [model.replace(**{name: value}) for value in trying]  # so that a bad value costs no runs
            for value, changed in zip(trying, models, strict=True):
                its_key = jax.random.fold_in(key, len(values))
                found = fixation_probability(
                    changed, start, generations, its_key, replicates=replicates, event=event, progress=False
                )
                values.append(value)
                fixed.append(float(found.fixed))
                tick(1)
            x, k, n = pooled(values, fixed, replicates)
            near = x[transition(*monotone_trend(k, n), probability)]
            if len(near) < 2:
                break
            trying = near[0] + (near[-1] - near[0]) * (np.arange(points) + 0.5) / points
    return threshold(values, fixed, replicates, probability=probability, confidence=confidence, name=name, throw=throw)
