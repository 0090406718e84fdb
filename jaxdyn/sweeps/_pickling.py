"""Sending functions and models to processes that cannot import them."""

import dataclasses
import importlib.machinery
import io
import sys
from collections.abc import Iterable
from typing import Any

import cloudpickle
import equinox as eqx


class _Pickler(cloudpickle.Pickler):
    """cloudpickle rebuilds a class empty and then fills it in, but Equinox reads the fields as the class is made."""

    def reducer_override(self, obj: Any) -> Any:
        reduced: Any = super().reducer_override(obj)
        if reduced is not NotImplemented and isinstance(obj, type) and issubclass(obj, eqx.Module):
            namespace = next(argument for argument in reduced[1] if isinstance(argument, dict))
            static = {field.name: field.metadata.get("static", False) for field in dataclasses.fields(obj)}
            namespace["__annotations__"] = dict.fromkeys(static, object)
            namespace |= {name: eqx.field(static=value, kw_only=True) for name, value in static.items()}
        return reduced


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
        _Pickler(file := io.BytesIO()).dump(value)
    except Exception as error:
        raise ValueError(f"fn or the model holds something that cannot be sent to a worker: {error}") from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()
