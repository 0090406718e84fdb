"""A folder for Zarr to read, which names the file of a damaged chunk. Zarr's own error does not."""

from typing import Any

from numcodecs import Zstd
from zarr.storage import LocalStore


class CheckedFolder(LocalStore):
    """Tests the checksum of each chunk of the arrays `checked`, as it is read."""

    checked: frozenset[str] = frozenset()

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        array, _, within = key.partition("/")
        if content is not None and byte_range is None and array in self.checked and within.startswith("c"):
            try:
                Zstd().decode(content.to_bytes())
            except (RuntimeError, ValueError) as error:
                raise ValueError(
                    f"{self.root / key} is damaged; delete it and repeat the sweep to compute its cells."
                ) from error
        return content
