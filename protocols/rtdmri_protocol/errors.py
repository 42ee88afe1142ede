"""The ways in which a message fails to be acknowledged."""

from enum import StrEnum


class Code(StrEnum):
    """Why a message was refused. Later versions may add codes."""

    BAD_HEADER = "bad_header"
    BAD_FRAMES = "bad_frames"
    UNSUPPORTED_VERSION = "unsupported_version"
    INVALID_FIELD = "invalid_field"
    TOO_LARGE = "too_large"
    WRONG_SHAPE = "wrong_shape"
    BAD_CHECKSUM = "bad_checksum"
    BAD_PIXELS = "bad_pixels"
    UNKNOWN_SERIES = "unknown_series"
    SERIES_CLOSED = "series_closed"
    CONFLICT = "conflict"
    OUT_OF_MEMORY = "out_of_memory"
    BUSY = "busy"
    DISK_FULL = "disk_full"
    STORAGE_ERROR = "storage_error"
    INTERNAL_ERROR = "internal_error"
    UNAUTHORIZED = "unauthorized"


TEMPORARY = frozenset({Code.BUSY, Code.DISK_FULL, Code.STORAGE_ERROR})


class Refused(Exception):
    """A message was not stored. `field` names the part at fault, if one is."""

    def __init__(self, code: str, field: str | None, message: str) -> None:
        super().__init__(code, field, message)
        self.code = str(code)
        self.field = field
        self.message = message

    def __str__(self) -> str:
        where = f"{self.code}, field {self.field}" if self.field else self.code
        return f"{self.message} ({where})"


class Unreachable(Exception):
    """No server answered within the sender's patience."""
