"""Waiting for the server's answer to a volume."""

from rtdmri_protocol import Figures, Status, Subscriber, Unreachable

RESULT_TOPICS = ("status", "metrics")


class NoResult(Exception):
    """The server gave up on the scan."""


class Results:
    """Follows a subscriber of `RESULT_TOPICS`. Make it before the scan begins.

    The server sends its status every second, so `patience_s` of silence means that it is gone.
    """

    def __init__(self, subscriber: Subscriber, endpoint: str, patience_s: float) -> None:
        self._subscriber = subscriber
        self._endpoint = endpoint
        self._patience_s = patience_s
        self._status: Status | None = None
        while self._status is None:
            self._receive()
        # An earlier scan may have had the same series id.
        failed = self._status.state == "failed"
        self._earlier_failure: str | None = self._status.scan if failed else None

    def wait(self, series: str, index: int) -> Figures:
        while True:
            figures = self._receive(series)
            if figures and figures.index == index:
                return figures
            status = self._status
            ours = status and status.series == series and status.scan != self._earlier_failure
            if status and ours and status.state == "failed":
                raise NoResult(status.failure or "the server's log says why")

    def _receive(self, series: str | None = None) -> Figures | None:
        publication = self._subscriber.receive(self._patience_s)
        if publication is None:
            raise Unreachable(
                f"nothing was published at {self._endpoint} for {self._patience_s:g} s; "
                "check that this is the server's publish.bind"
            )
        if publication.topic == "status":
            self._status = Status.model_validate(publication.header)
        elif publication.series == series:
            return Figures.model_validate(publication.header)
        return None
