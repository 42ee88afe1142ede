"""Who may use the console: checks of Host, Origin and the token."""

import hashlib
import hmac
import ipaddress
import socket
from collections.abc import Iterable
from urllib.parse import urlsplit


def host_name(authority: str) -> str:
    """The lower-case name or address in "host[:port]"; empty if that is malformed."""
    try:
        parts = urlsplit(f"//{authority}")
    except ValueError:
        return ""
    plain = parts.netloc == authority and "@" not in authority
    return (parts.hostname or "").rstrip(".") if plain else ""


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host == "localhost"


class Access:
    """The rules of a console that listens on `host`."""

    def __init__(self, host: str, token: str | None, hosts: Iterable[str]) -> None:
        self._loopback = is_loopback(host)
        if not self._loopback and not token:
            raise ValueError(
                f"console.bind is on {host}, which other machines can reach: set console.token"
            )
        self._token = token or None
        self._extra = {host_name(name) for name in hosts} - {""}
        self._names = {host, *self._extra}
        if not self._loopback:
            self._names.add(socket.gethostname().lower())

    def knows_host(self, authority: str) -> bool:
        """A stranger's name that resolves to this machine would let their pages read ours."""
        name = host_name(authority)
        return (
            name in self._names or is_loopback(name) or bool(not self._loopback and _address(name))
        )

    def knows_origin(self, origin: str | None, authority: str) -> bool:
        """Only our own pages may ask, or those of a proxy that is named in `hosts`."""
        if origin is None:
            return True
        scheme, _, source = origin.lower().partition("://")
        proxied = host_name(source) in self._extra - {host_name(authority)}
        return scheme in ("http", "https") and (source == authority.lower() or proxied)

    @property
    def pass_value(self) -> str:
        """What a signed-in browser holds instead of the token, which may not fit in a cookie."""
        return _digest(f"rtdmri console {self._token}")

    def accepts_token(self, token: str) -> bool:
        return self._token is None or hmac.compare_digest(_digest(token), _digest(self._token))

    def accepts_pass(self, value: str) -> bool:
        return self._token is None or hmac.compare_digest(_digest(value), _digest(self.pass_value))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
