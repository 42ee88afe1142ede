"""The Sender against a scripted server, for the answers that a real one seldom gives."""

from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq

from rtdmri_protocol import Refused, Sender, Unreachable
from rtdmri_protocol import sender as sender_module

ACK = {"type": "ack", "series": "s", "received": 0}
FULL = {"type": "error", "code": "disk_full", "message": "full", "retry": True}
PIXELS = np.ones((2, 3, 4), np.int16)


@pytest.fixture
def router(monkeypatch):
    monkeypatch.setattr(sender_module, "REFUSAL_PAUSE_S", 0.01)
    with zmq.Context.instance().socket(zmq.ROUTER) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.bind("tcp://127.0.0.1:*")
        yield socket


def converse(router, action, script, patience_s=60):
    """Answer each request with the script's next list of replies. Returns the requests."""
    requests = []
    with (
        Sender(router.last_endpoint.decode(), patience_s=patience_s) as sender,
        ThreadPoolExecutor() as pool,
    ):
        done = pool.submit(action, sender)
        for replies in script:
            peer, header, *_ = router.recv_multipart()
            requests.append(msgpack.unpackb(header))
            for reply in replies:
                fields = {"protocol": 1, "request": requests[-1]["request"]} | reply
                router.send_multipart([peer, msgpack.packb(fields)])
        done.result()
    return requests


def begin(sender):
    sender.begin(np.array(PIXELS.shape), np.eye(4), np.float32(2), "s")


def test_it_repeats_after_silence_and_after_a_temporary_error(router, monkeypatch):
    monkeypatch.setattr(sender_module, "FIRST_WAIT_S", 0.5)
    requests = converse(router, begin, [[], [FULL], [ACK]])
    assert [each | {"request": 0} for each in requests] == [requests[0]] * 3


def test_an_answer_to_another_request_is_no_acknowledgement(router):
    refusal = {"type": "error", "code": "a_later_code", "field": "shape", "message": "no"}
    with pytest.raises(Refused, match=r"no \(a_later_code, field shape\)"):
        converse(router, begin, [[ACK | {"request": 99}, refusal]])


def test_defaults_of_kind_and_index_and_a_second_try_at_a_bad_checksum(router):
    def action(sender):
        begin(sender)
        sender.send(PIXELS, 65, (0, 0, 0))
        sender.send(PIXELS, np.int64(1000), np.array([0, 0, 1]), index=np.int64(5))
        sender.send(PIXELS, 1000, (0, 0, 0), kind="derived")

    corrupt = {"type": "error", "code": "bad_checksum", "message": "no"}
    _, _, *sent = converse(router, action, [[ACK], [corrupt], [ACK], [ACK], [ACK]])
    expected = [("baseline", 0), ("weighted", 5), ("derived", 6)]
    assert [(each["kind"], each["index"]) for each in sent] == expected


def test_patience_runs_out(router):
    endpoint = router.last_endpoint.decode()
    with Sender(endpoint, patience_s=0.1) as sender, pytest.raises(Unreachable, match=endpoint):
        begin(sender)


def test_a_refusal_stands_if_patience_cuts_the_next_try_short(router, monkeypatch):
    monkeypatch.setattr(sender_module, "FIRST_WAIT_S", 60)
    with pytest.raises(Refused, match="disk_full"):
        converse(router, begin, [[FULL]], patience_s=3)


def test_a_server_that_refuses_and_then_stays_silent_is_unreachable(router, monkeypatch):
    monkeypatch.setattr(sender_module, "FIRST_WAIT_S", 0.5)
    with pytest.raises(Unreachable):
        converse(router, begin, [[FULL]], patience_s=3)


def test_a_frame_past_the_limit_is_refused_before_it_is_sent(router):
    with Sender(router.last_endpoint.decode()) as sender, pytest.raises(Refused, match="too_large"):
        sender.exchange({}, np.zeros(2**29 + 1, np.uint8).data)


def test_a_malformed_endpoint_is_named():
    with pytest.raises(ValueError, match="'scanner:5550' is not an endpoint"):
        Sender("scanner:5550")
