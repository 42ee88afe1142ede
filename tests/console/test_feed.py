"""The feed against a publisher of its own, in states that a real server passes too quickly."""

import contextlib
import itertools

import numpy as np
import pytest
import zmq

from rtdmri_protocol import publications
from rtdmri_server.console import feed as feeds
from tests.harness import wait_until

ODF = publications.compact(np.ones((1, 1, 1), bool), np.ones((1, 6), np.float32))


class Publisher:
    def __init__(self, socket):
        self.socket, self.sequence = socket, itertools.count()

    def send(self, topic, arrays=None, series="s", epoch="first", **body):
        envelope = {"topic": topic, "epoch": epoch, "sequence": next(self.sequence), "time": 0.0}
        fields = envelope | {"series": series, "index": 0} | body
        self.socket.send_multipart(publications.encode(fields, arrays or {}))

    def status(self, **body):
        self.send("status", state="scanning", version="0", **body)

    def hears(self, frame):
        while self.socket.recv() != frame:
            pass


@pytest.fixture
def pair():
    with zmq.Context.instance().socket(zmq.XPUB) as socket:
        socket.rcvtimeo, socket.linger = 60_000, 0
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        feed = feeds.Feed(f"tcp://127.0.0.1:{port}", None, lambda: None)
        with contextlib.closing(feed):
            publisher = Publisher(socket)
            publisher.hears(b"\1status/")
            publisher.status()
            wait_until(lambda: feed.facts.series)
            feed.wanted = frozenset({"odf"})
            publisher.hears(b"\1odf/")
            publisher.send("odf", ODF)
            wait_until(lambda: feed.harmonics("odf"))
            yield publisher, feed


def test_a_server_that_is_behind_is_spared_the_odfs_and_the_last_stay_in_view(pair, monkeypatch):
    publisher, feed = pair
    monkeypatch.setattr(feeds, "REST_S", 1000)
    publisher.status(backlog=5)
    publisher.hears(b"\0odf/")
    assert feed.harmonics("odf")
    publisher.status(backlog=0)
    publisher.hears(b"\1odf/")


def test_a_restart_drops_the_pictures_and_asks_for_them_again(pair):
    publisher, feed = pair
    publisher.status(epoch="second")
    publisher.hears(b"\1odf/")
    assert feed.harmonics("odf") is None


def test_another_series_picture_is_not_shown(pair):
    publisher, feed = pair
    shown = feed.harmonics("odf")
    publisher.send("odf", ODF, series="next")
    publisher.status(received=1)
    wait_until(lambda: feed.facts.received)
    assert feed.harmonics("odf") is shown


def test_a_volume_under_way_shows_with_its_pictures_and_not_before(pair, monkeypatch):
    publisher, feed = pair
    monkeypatch.setattr(feeds, "HOLD_S", 1000)
    before = feed.facts, feed.harmonics("odf")
    publisher.status(received=1)
    publisher.send("odf", ODF, index=1)
    publisher.status(received=1, silent_s=500)
    wait_until(lambda: feed.pulse().silence_s > 400)
    assert (feed.facts, feed.harmonics("odf")) == before
    publisher.status(received=1, processed=1)
    wait_until(lambda: feed.facts.received)
    assert (feed.facts.processed, feed.harmonics("odf").index) == (1, 1)


def test_a_server_that_never_catches_up_is_shown_all_the_same(pair):
    publisher, feed = pair
    publisher.status(received=9, processed=1)
    publisher.send("odf", ODF, index=1)
    wait_until(lambda: feed.harmonics("odf").index == 1)
    assert feed.facts.received == 9
