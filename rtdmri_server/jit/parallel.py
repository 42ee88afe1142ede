"""How code that has no threads of its own is lent some."""

from collections.abc import Callable, Sequence
from typing import Any

Parallel = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""Calls a function on each item, perhaps on several at once, and returns the results in order."""


def serial(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]
