"""Remembers what queries derive from a sketch, for the few sketches queried last."""

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

Value = TypeVar("Value")

# Without a limit, querying many few-event sketches would keep full counters for each.
_KEPT = 8
_recent: list[weakref.ref["Memo"]] = []
_lock = threading.Lock()


class Memo:
    """Values derived from one state of one sketch."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}

    def peek(self, key: Hashable) -> Any:
        """The value kept under `key`, or None."""
        return self._values.get(key)

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return the value kept under `key`, computing it if need be."""
        value = self._values.get(key)
        if value is None:
            value = compute()
            with _lock:
                if not self._values:
                    # A sketch that changes drops its memo, which must then push no other out.
                    _recent[:] = [*(memo for memo in _recent if memo()), weakref.ref(self)]
                if len(_recent) > _KEPT and (oldest := _recent.pop(0)()) is not None:
                    oldest._values.clear()
                self._values[key] = value
        return cast(Value, value)
