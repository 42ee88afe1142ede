"""Waiting for the server's answer to a volume."""

import logging
from collections.abc import Callable

from rtdmri_protocol import Figures, Status, Subscriber, Unreachable

RESULT_TOPICS = ("status", "metrics")

_log = logging.getLogger(__name__)


class NoResult(Exception):
    """The server gave up on the scan."""


class Results:
    """Follows a subscriber of `RESULT_TOPICS`. Make it before the scan begins.

    The server sends its status every second, so `patience_s` of silence means that it is gone.
    `broken` says why no result will ever come, for a caller that can see inside the server.
    """

    def __init__(
        self,
        subscriber: Subscriber,
        endpoint: str,
        patience_s: float,
        broken: Callable[[], str | None] = lambda: None,
    ) -> None:
        self._subscriber = subscriber
        self._endpoint = endpoint
        self._patience_s = patience_s
        self._broken = broken
        self._told: set[str] = set()
        self._receive()  # A wrong endpoint shows now, before a scan is left open.

    def wait(self, series: str, index: int) -> Figures:
        while True:
            match self._receive(series):
                case Figures() as figures if figures.index == index:
                    return figures
                case Status(state="failed") as status if status.series == series:
                    raise NoResult(status.failure or "the server's log says why")
            if cause := self._broken():
                raise NoResult(cause)

    def _receive(self, series: str | None = None) -> Figures | Status | None:
        publication = self._subscriber.receive(self._patience_s)
        if publication is None:
            raise Unreachable(
                f"nothing was published at {self._endpoint} for {self._patience_s:g} s; "
                "check that this is the server's publish.bind"
            )
        if publication.topic != "status":
            ours = publication.series == series
            return Figures.model_validate(publication.header) if ours else None
        status = Status.model_validate(publication.header)
        for problem in set(status.problems) - self._told:
            _log.warning("The server reports: %s", problem)
        self._told = set(status.problems)
        return status
