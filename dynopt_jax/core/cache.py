"""A cache for things that take long to make."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")


class OnceCache(Generic[Key, Item]):
    """It keeps the items last asked for. Unlike with `lru_cache`, two threads never make the same."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._places: dict[Key, tuple[threading.Lock, list[Item]]] = {}

    def get(
        self, key: Key, make: Callable[[], Item], *, is_valid: Callable[[Item], bool] = lambda item: True
    ) -> tuple[Item, bool]:
        """The item, and whether this call made it. One that is no longer valid is made again."""
        with self._lock:
            making, place = self._places[key] = self._places.pop(key, (threading.Lock(), []))
            if len(self._places) > self._size:
                del self._places[next(iter(self._places))]
        with making:
            if missing := not (place and is_valid(place[0])):
                place[:] = [make()]
            return place[0], missing
