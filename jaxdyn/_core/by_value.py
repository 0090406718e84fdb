"""Pickling functions and classes with their code, for a process that cannot import them."""

import dataclasses
import io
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


def dumps(value: Any) -> bytes:
    """`value`, in a form that `pickle.loads` reads."""
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()
