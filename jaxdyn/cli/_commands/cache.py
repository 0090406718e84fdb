"""`jaxdyn cache`."""

from typing import Annotated

import typer

from ..._jax import cache as disk
from .._app import app


@app.command()
def cache(clear: Annotated[bool, typer.Option("--clear", help="Delete every compiled program.")] = False) -> None:
    """Show the cache of compiled programs, or clear it."""
    if (folder := disk.folder()) is None:
        print("The cache is off. Set JAXDYN_CACHE to a folder to turn it on.")
        return
    if clear:
        disk.shrink_to(0)
    sizes = [entry.st_size for entry in disk.entries().values()]
    print(f"{folder}: {len(sizes)} entries, {sum(sizes) / 1e6:.1f} MB of at most {disk.capacity() // 10**6} MB")
