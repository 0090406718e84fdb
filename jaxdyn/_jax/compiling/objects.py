"""Keeping values that refer to a user's classes and functions, which another process knows only by their places."""

import io
import pickle
from collections.abc import Hashable
from typing import Any


class Objects:
    """The classes, functions and instances that a call has met, each at a place that an equal call also has."""

    def __init__(self) -> None:
        self._by_place: dict[Hashable, Any] = {}
        self._places: dict[int, Hashable] = {}

    def add(self, obj: Any, place: Hashable) -> None:
        """Note an object. Several may share a place, if each can stand for the others; the last one then does."""
        self._places.setdefault(id(obj), place)
        self._by_place[place] = self._by_place[id(obj), None] = obj  # kept alive, so that its id stays its own

    def place_of(self, obj: Any) -> Hashable | None:
        """Where an object was first met, or None."""
        return self._places.get(id(obj))

    def copy(self) -> "Objects":
        """The same objects, to which others can be added."""
        return self.over(Objects())

    def over(self, others: "Objects") -> "Objects":
        """These objects, and those of the `others` at any further places."""
        both = Objects()
        both._by_place, both._places = others._by_place | self._by_place, others._places | self._places
        return both

    def packed(self, value: Any) -> Any:
        """`value` as bytes that refer to the objects by place; or in a list, if it cannot be pickled."""
        packer = _Packer(file := io.BytesIO())
        packer.objects = self
        try:
            packer.dump(value)
        except Exception:  # pickling may raise anything
            return [value]
        return file.getvalue()

    def unpacked(self, packed: Any) -> Any:
        """What an equal call packed, with the objects of this call in the place of its own."""
        if isinstance(packed, list):
            return packed[0]
        unpacker = _Unpacker(io.BytesIO(packed))
        unpacker.objects = self
        return unpacker.load()


class _Packer(pickle.Pickler):
    objects: Objects

    def persistent_id(self, obj: Any) -> Hashable | None:
        return self.objects.place_of(obj)


class _Unpacker(pickle.Unpickler):
    objects: Objects

    def persistent_load(self, pid: Hashable) -> Any:
        return self.objects._by_place[pid]
