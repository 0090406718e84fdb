"""Fits of the same data, compared by AIC."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ._estimate.result import Fit

if TYPE_CHECKING:
    import pandas as pd


def compare_fits(fits: Mapping[str, Fit] | Sequence[Fit]) -> "pd.DataFrame":
    """A table of fits to the same values, with the best by AIC first.

    Args:
        fits: Results of `jd.fit`, by name; or a list, whose fits take the names of their models.

    Returns:
        A DataFrame with a row for each fit. Its columns are `unknowns`, `log_likelihood`, `aic`, `delta_aic`, the
        Akaike `weight`, and `aicc`, which corrects AIC for few values (Hurvich and Tsai 1989).

    Raises:
        ValueError: If the fits count different values, or one has no AIC.
        SolverError: If a fit failed.
    """
    import pandas as pd

    listed = list(fits.values()) if isinstance(fits, Mapping) else list(fits) if isinstance(fits, list | tuple) else []
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise ValueError("compare_fits takes a dict or a list of results of jd.fit.")
    names = [str(name) for name in fits] if isinstance(fits, Mapping) else [type(f.model).__name__ for f in listed]
    names = [name if names.count(name) == 1 else f"{name} {i}" for i, name in enumerate(names, 1)]
    counted = [_counted(fit._single()) for fit in listed]
    for name, fit, values in zip(names, listed, counted, strict=True):
        if np.isnan(fit.aic):
            raise ValueError(
                f"{name!r} has no AIC, as an optimiser trained it; compare it on data that it has not seen."
            )
        if not np.array_equal(values, counted[0]):
            raise ValueError(
                f"AIC compares fits to the same values, but the {len(counted[0])} of {names[0]!r} differ from the "
                f"{len(values)} of {name!r}. A fit does not count a first value that is exact or is its fixed initial "
                "state; make that value a gap for the other fits."
            )
    height, aic = np.array([(fit.log_likelihood, fit.aic) for fit in listed]).T
    size, delta = np.round(aic / 2 + height).astype(int), aic - aic.min()
    spare = len(counted[0]) - size - 1
    aicc = np.where(spare > 0, aic + 2 * size * (size + 1) / np.maximum(spare, 1), np.inf)
    weight = np.exp(-delta / 2) / np.exp(-delta / 2).sum()
    columns = {"unknowns": size, "log_likelihood": height, "aic": aic, "delta_aic": delta, "weight": weight}
    return pd.DataFrame(columns | {"aicc": aicc}, pd.Index(names, name="fit")).sort_values("aic", kind="stable")


def _counted(fit: Fit) -> np.ndarray:
    return np.sort(np.asarray(fit._held.arrays.data.values)[np.isfinite(fit._uncertainty.residuals)])
