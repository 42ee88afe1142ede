"""Timing of consecutive stages, by a clock that the caller supplies."""

from collections.abc import Callable


class Stopwatch:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.laps_s: dict[str, float] = {}
        self._clock, self._last = clock, clock()

    def lap(self, stage: str) -> None:
        """Add the time since the last lap to a stage."""
        now = self._clock()
        self.laps_s[stage] = self.laps_s.get(stage, 0) + now - self._last
        self._last = now
