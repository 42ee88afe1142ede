"""A client's socket, and what its monitor says about the link."""

import math
from uuid import uuid4

import zmq
from zmq.utils.monitor import recv_monitor_message

from rtdmri_protocol.errors import Code, Refused
from rtdmri_protocol.keys import Keys

REJECTED = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "does not know this key; add it to its security.clients",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "and this client differ on keys; use them on both or none",
}
EVENTS = zmq.EVENT_DISCONNECTED | sum(REJECTED)
OPTIONS = {
    zmq.LINGER: 0,
    zmq.RECONNECT_IVL: 50,
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 10,
    zmq.TCP_KEEPALIVE_INTVL: 5,
}


class Connection:
    """A connected socket that drops what is unsent when it closes."""

    def __init__(self, kind: int, endpoint: str, keys: Keys | None, queue: int) -> None:
        self.endpoint = endpoint
        self.socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        for option, value in (OPTIONS | {zmq.IPV6: "[" in endpoint, zmq.RCVHWM: queue}).items():
            self.socket.set(option, value)
        if keys:
            keys.apply(self.socket)
        address = f"inproc://monitor-{uuid4()}"
        self._monitor: zmq.Socket[bytes] = self.socket.get_monitor_socket(EVENTS, address)
        self._poller = zmq.Poller()
        self._poller.register(self.socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        try:
            self.socket.connect(endpoint)
        except zmq.ZMQError:
            self.close()
            raise ValueError(f"{endpoint!r} is not an endpoint like tcp://HOST:PORT") from None

    def wait(self, timeout_s: float) -> bool:
        """Whether a message came in time. Raises ConnectionResetError if the link broke."""
        # Short waits keep Ctrl-C and other threads' signals prompt.
        ready = dict(self._poller.poll(math.ceil(1000 * min(max(timeout_s, 0), 1))))
        if self.socket in ready:
            return True
        if self._monitor in ready:
            event = zmq.Event(recv_monitor_message(self._monitor)["event"])
            if event in REJECTED:
                message = f"the server at {self.endpoint} {REJECTED[event]}"
                raise Refused(Code.UNAUTHORIZED, "keys", message)
            raise ConnectionResetError
        return False

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
            self._monitor.close(linger=0)
            self.socket.close()
