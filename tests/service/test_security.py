"""Keys, on a test's own loopback server."""

import contextlib
import json
import stat

import pytest
import zmq
from pydantic import ValidationError

from rtdmri_protocol import BadKey, Keys, Refused, Sender, Subscriber, Unreachable
from rtdmri_server.cli.main import execute
from tests import harness
from tests.protocol.published import FOLDER


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "clients/scanner", "stranger"):
        assert execute(["keygen", str(folder / name)]) == 0
    return folder


@pytest.fixture(scope="module")
def server(tmp_path_factory, keys, recording):
    security = {
        "security.secret_key": keys / "server.key_secret",
        "security.clients": [keys / "clients"],
    }
    with harness.serving(tmp_path_factory.mktemp("state"), security) as running:
        scanner = Keys.load(keys / "clients/scanner.key_secret", keys / "server.key")
        series = harness.send(running.ingest_endpoint, recording, [0], "allowed", keys=scanner)
        running.wait_finished(series, harness.TIMEOUT_S)
        yield running


def test_a_listed_client_gets_in_and_out(server, keys, capsys):
    command = ["status", "--from", server.publish_endpoint, "--timeout", "60"]
    command += ["--key", f"{keys}/clients/scanner.key_secret", "--server-key", f"{keys}/server.key"]
    assert execute([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["received"] == 1
    assert execute(command) == 0
    assert "1 received of 10 planned, 1 processed" in capsys.readouterr().out
    assert harness.wait_status(server).series == "allowed"


@pytest.mark.parametrize("client", ["unknown key", "no key", "wrong server key"])
def test_others_get_nothing_in_or_out(server, keys, client):
    given = {
        "unknown key": Keys.load(keys / "stranger.key_secret", keys / "server.key"),
        "no key": None,
        "wrong server key": Keys.load(keys / "clients/scanner.key_secret", keys / "stranger.key"),
    }[client]
    context = zmq.Context.instance()
    with context.socket(zmq.DEALER) as inward, context.socket(zmq.SUB) as outward:
        for socket, endpoint in (
            (inward, server.ingest_endpoint),
            (outward, server.publish_endpoint),
        ):
            socket.linger = 0
            if given:
                given.apply(socket)
            socket.connect(endpoint)
        outward.subscribe(b"")
        with contextlib.suppress(zmq.Again):  # a socket already turned away has no queue left
            inward.send((FOLDER / "examples/begin.msgpack").read_bytes(), zmq.NOBLOCK)
        assert not outward.poll(1200) and not inward.poll(0)
    assert len(list(server.store.journals.glob("*.journal"))) == 1


def test_a_rejected_client_is_told_why(server, keys, recording):
    stranger = Keys.load(keys / "stranger.key_secret", keys / "server.key")
    for given, cause in ((stranger, "does not know this key"), (None, "differ on keys")):
        sender = Sender(server.ingest_endpoint, given, 60)
        with sender, pytest.raises(Refused, match=cause):
            harness.begin(sender, recording)
        subscriber = Subscriber(server.publish_endpoint, ["fa"], given)
        with subscriber, pytest.raises(Refused, match=cause):
            subscriber.receive(60)
    assert harness.metric(server, "rtdmri_auth_failures_total") >= 2
    wrong = Keys.load(keys / "clients/scanner.key_secret", keys / "stranger.key")
    with (
        Sender(server.ingest_endpoint, wrong, 1) as sender,
        pytest.raises(Unreachable, match="keys"),
    ):
        harness.begin(sender, recording)


@pytest.mark.parametrize("key", ["ingest.bind", "publish.bind"])
@pytest.mark.parametrize("host", ["*", "0.0.0.0", "192.0.2.7", "[::]", "eth0", "127.0.0.1.example"])
def test_settings_beyond_loopback_need_keys_or_consent(tmp_path, key, host):
    exposed = {key: f"tcp://{host}:5550"}
    with pytest.raises(ValidationError, match=f"{key} is .* other machines can reach"):
        harness.make_settings(tmp_path, exposed)
    with pytest.raises(ValidationError, match="must be set together"):
        harness.make_settings(tmp_path, exposed | {"security.secret_key": "a"})
    harness.make_settings(tmp_path, exposed | {"security.insecure": True})
    harness.make_settings(
        tmp_path, exposed | {"security.secret_key": "a", "security.clients": ["b"]}
    )


def test_keygen_keeps_the_secret_private_and_overwrites_nothing(keys, capsys):
    secret = keys / "server.key_secret"
    before = secret.read_bytes()
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert b"secret" not in (keys / "server.key").read_bytes()
    assert execute(["keygen", str(keys / "server")]) == 2
    assert "exists" in capsys.readouterr().err and secret.read_bytes() == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_file_that_passed_through_windows_is_read(keys, tmp_path, encoding):
    text = (keys / "server.key").read_text()
    (tmp_path / "copy.key").write_text(text, encoding, newline="\r\n")
    secret = keys / "stranger.key_secret"
    assert Keys.load(secret, tmp_path / "copy.key") == Keys.load(secret, keys / "server.key")


def test_bad_key_files_are_named(keys, tmp_path):
    (tmp_path / "short.key").write_text('curve\n    public-key = "abcde"\n')
    for secret, public, cause in (
        (keys / "stranger.key", keys / "server.key", "only a public key"),
        (keys / "stranger.key_secret", tmp_path / "absent.key", "cannot read .*absent.key"),
        (keys / "stranger.key_secret", tmp_path / "short.key", "short.key is not a key file"),
    ):
        with pytest.raises(BadKey, match=cause):
            Keys.load(secret, public)
    empty = {
        "security.secret_key": keys / "server.key_secret",
        "security.clients": [tmp_path / "a"],
    }
    (tmp_path / "a").mkdir()
    with pytest.raises(BadKey, match=r"no \.key file"):
        harness.serving(tmp_path, empty)


@pytest.mark.parametrize(
    ("cluster", "cause"),
    [
        ({"scheduler": "tcp://192.0.2.7:8786"}, "could run code"),
        ({"scheduler": "192.0.2.7:8786"}, "must be tcp://host:port or tls://"),
        ({"scheduler": "tls://192.0.2.7:8786", "tls_ca": "a"}, "go together"),
        ({"tls_ca": "a", "tls_cert": "b", "tls_key": "c"}, "go together"),
    ],
)
def test_settings_of_a_remote_cluster_need_tls(tmp_path, cluster, cause):
    with pytest.raises(ValidationError, match=cause):
        harness.make_settings(tmp_path, {"cluster": cluster})
