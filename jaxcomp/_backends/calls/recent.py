"""A cache of bounded size."""

from __future__ import annotations

import threading
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """A thread-safe cache that drops the least recently used entry when it is full."""

    def __init__(self, size: int = 32) -> None:
        self._size, self._lock = size, threading.RLock()
        self._entries: dict[Hashable, Value] = {}

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if (value := self._entries.pop(key, None)) is not None:
                self._entries[key] = value
            return value

    def put(self, key: Hashable, value: Value) -> Value:
        with self._lock:
            self._entries[key] = value
            if len(self._entries) > self._size:
                del self._entries[next(iter(self._entries))]
        return value
