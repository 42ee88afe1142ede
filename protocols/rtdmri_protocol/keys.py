"""CURVE keys, kept in ZeroMQ's certificate files."""

import codecs
import re
import struct
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Self

import zmq
from zmq.utils import z85

KEY_BYTES = 32
LARGEST_FILE = 2**16
ENTRY = re.compile(r"""\s*(public|secret)-key\s*=\s*["']?(.*?)["']?\s*""")


class BadKey(ValueError):
    """A key file cannot be used. The message names it."""


@dataclass(frozen=True)
class Keys:
    """What a client needs to reach a server that uses CURVE, in Z85."""

    public: bytes
    secret: bytes = field(repr=False)
    server: bytes

    @classmethod
    def load(cls, client_secret_file: str | PathLike, server_public_file: str | PathLike) -> Self:
        """Read two of the files that `rtdmri keygen` writes."""
        return cls(*load_pair(client_secret_file), load_public(server_public_file))

    def apply(self, socket: zmq.Socket) -> None:
        socket.curve_publickey = self.public
        socket.curve_secretkey = self.secret
        socket.curve_serverkey = self.server


def load_public(path: str | PathLike) -> bytes:
    return _read(Path(path))[0]


def load_pair(path: str | PathLike) -> tuple[bytes, bytes]:
    """The public and the secret key in a secret certificate."""
    public, secret = _read(Path(path))
    if secret is None:
        raise BadKey(f"{path} holds only a public key; give the .key_secret file")
    if zmq.curve_public(secret) != public:
        raise BadKey(f"the two keys in {path} are not a pair; make new ones with rtdmri keygen")
    return public, secret


def _read(path: Path) -> tuple[bytes, bytes | None]:
    """pyzmq's reader checks no key, and fails on a file that Windows saved as UTF-16."""
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE)
    except OSError as error:
        raise BadKey(f"cannot read the key file {path}: {error.strerror}") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = data.decode("utf-16" if wide else "utf-8-sig", "replace").splitlines()
    found = {match[1]: match[2].encode() for match in map(ENTRY.fullmatch, lines) if match}
    if "public" not in found or not all(map(_is_key, found.values())):
        raise BadKey(f"{path} is not a key file; make one with rtdmri keygen")
    return found["public"], found.get("secret")


def _is_key(text: bytes) -> bool:
    try:
        return len(z85.decode(text)) == KEY_BYTES
    except (ValueError, KeyError, struct.error):
        return False
