"""Turn on 64-bit arithmetic, unless the user has chosen: now if JAX is imported, and otherwise as soon as it is.

Setting `JAX_ENABLE_X64` would be shorter, but child processes would inherit it.
"""

import os
import sys
from typing import Any


class _AfterImportingJax:
    """A finder on `sys.meta_path` that lets the others find JAX, and switches the mode once it has loaded."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "jax":
            return None
        others = (finder for finder in sys.meta_path[sys.meta_path.index(self) + 1 :] if hasattr(finder, "find_spec"))
        spec: Any = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is not None:
            self.loader, spec.loader = spec.loader, self
        return spec

    def create_module(self, spec: Any) -> Any:
        return self.loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        sys.meta_path.remove(self)
        _enable()


def _enable() -> None:
    import jax

    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    # In 32-bit mode a GPU would multiply matrices with 10 bits of mantissa, which no tolerance here allows for.
    if not jax.config.values["jax_enable_x64"] and jax.config.values["jax_default_matmul_precision"] is None:
        jax.config.update("jax_default_matmul_precision", "highest")


if "jax" in sys.modules:
    _enable()
else:
    sys.meta_path.insert(0, _AfterImportingJax())
