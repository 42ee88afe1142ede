"""CURVE keys, kept in ZeroMQ's certificate files."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Self

import zmq
from zmq.auth import load_certificate
from zmq.utils import z85

KEY_CHARACTERS = 40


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
    try:
        with path.open("rb"):
            public, secret = load_certificate(path)
        for key in (public, secret):
            if key is not None and (
                len(key) != KEY_CHARACTERS or z85.encode(z85.decode(key)) != key
            ):
                raise ValueError
    except OSError as error:
        raise BadKey(f"cannot read the key file {path}: {error.strerror}") from None
    except Exception:  # pyzmq's parser and decoder raise a different type for each flaw
        raise BadKey(f"{path} is not a key file; make one with rtdmri keygen") from None
    return public, secret
