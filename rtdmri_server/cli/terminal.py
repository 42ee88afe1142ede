"""A command's dealings with whoever started it: what may be printed, and how it is stopped."""

import contextlib
import signal
from collections.abc import Iterator


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that it cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


@contextlib.contextmanager
def tidy_on_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that the command cleans up after itself."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
