"""Arrays over series and times that store only their values, for series that have few times in common."""

from typing import Any

import numpy as np
from jaxtyping import Int
from scipy import sparse
from xarray.backends import BackendArray
from xarray.core import indexing

from ._cells import Column

_MOST_ENTRIES = 50_000_000


class _Scattered(BackendArray):
    """xarray's interface for an array that is read on demand: only the part that is selected is laid out in full."""

    def __init__(self, shape: tuple[int, int], places: Int[np.ndarray, " row"], cells: Column, fill: Any) -> None:
        self.shape, self.dtype = shape, cells.dtype
        self.cells, self.fill = cells, fill
        # Counted from 1, as a sparse array may drop a 0.
        self.numbers = sparse.csr_array((np.arange(len(cells)) + 1, np.divmod(places, shape[1])), shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._select)

    def _select(self, key: tuple[Any, Any]) -> np.ndarray:
        rows, columns = ([part] if isinstance(part, int | np.integer) else part for part in key)
        chosen: Any = self.numbers[rows, :][:, columns]
        if chosen.shape[0] * chosen.shape[1] > _MOST_ENTRIES:
            raise ValueError(
                f"{chosen.shape[0]} series at {chosen.shape[1]} times are too many to lay out as one array, which "
                "would be nearly all gaps; select some first, as with .sel(series=...)."
            )
        chosen = chosen.tocoo()
        found = np.full(chosen.shape, self.fill, self.dtype)
        found[chosen.row, chosen.col] = self.cells[chosen.data - 1]
        return found[tuple(0 if isinstance(part, int | np.integer) else slice(None) for part in key) + (...,)]


def scattered(shape: tuple[int, int], places: Int[np.ndarray, " row"], cells: Column, fill: Any) -> Any:
    """The data of an xarray variable that has `cells` at the flat `places`, which must differ, and `fill` elsewhere."""
    lazy: Any = indexing.LazilyIndexedArray(_Scattered(shape, places, cells, fill))
    return indexing.CopyOnWriteArray(lazy)
