"""Sending functions and models to processes that cannot import them."""

import importlib.machinery
import sys
from collections.abc import Iterable
from typing import Any

import cloudpickle

from .._core import by_value


def dumps(value: Any, defined_in: Iterable[str]) -> bytes:
    """Pickle `value`, with the code of a script, a notebook, or those of these modules that are not on the path."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [
        sys.modules[name]
        for name in {*defined_in} & sys.modules.keys() - already
        if (package := name.partition(".")[0]) not in ("jaxdyn", *sys.stdlib_module_names)
        and importlib.machinery.PathFinder.find_spec(package) is None
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return by_value.dumps(value)
    except Exception as error:
        raise ValueError(f"fn or the model holds something that cannot be sent to a worker: {error}") from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
