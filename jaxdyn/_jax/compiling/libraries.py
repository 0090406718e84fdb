"""Which code is the installation's, and which is a user's.

The key of every cache entry holds the versions of these libraries and jaxdyn's own source, so their code is known by
its name. Any other code may have been edited, or may read something that has, and is known only by tracing it.
"""

import functools
import sys
import types
from typing import Any

# Beside JAX, NumPy and Python.
VERSIONED = ("equinox", "diffrax", "optimistix", "lineax", "llvmlite", "optax", "scipy", "pandas")
_PYTHON = ("_operator", "abc", "builtins", "collections", "dataclasses", "enum", "functools", "math", "operator")
_TYPING = ("jaxtyping", "ml_dtypes", "types", "typing")
_NUMERICAL = ("diffrax", "equinox", "jax", "jaxdyn", "jaxlib", "lineax", "numpy", "optax", "optimistix")
_LIBRARIES = frozenset((*_PYTHON, *_TYPING, *_NUMERICAL))


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether a module is part of the installation. A shipped model is a user's, who may set its attributes."""
    module = module or ""
    is_model = module.startswith("jaxdyn.models.") and not module.startswith("jaxdyn.models._")
    return module.partition(".")[0] in _LIBRARIES and not is_model


def is_users_class(cls: type) -> bool:
    """Whether a class was defined outside the installation."""
    return not is_library(cls.__module__)


def is_users_function(function: types.FunctionType) -> bool:
    """Whether a function was defined outside the installation. `functools.wraps` does not change the answer."""
    return not is_library(function.__globals__.get("__name__"))


def public_name(obj: Any) -> str | None:
    """The name under which a library's module holds this very function, if one does."""
    module, name = getattr(obj, "__module__", None), getattr(obj, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str) and is_library(module)):
        return None
    return f"{module}.{name}" if getattr(sys.modules.get(module), "__dict__", {}).get(name) is obj else None
