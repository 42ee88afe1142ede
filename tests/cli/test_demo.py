import re
import socket
import subprocess
import sys

from rtdmri_server.cli.demo import on_free_ports
from rtdmri_server.service.settings import FREE_PORTS, ConsoleSettings, MetricsSettings, Settings
from tests import harness

HEAD = "head:voxel=6,directions=8"
ON_ANY_PORTS = [f"--set={key}={value}" for key, value in FREE_PORTS.items()]
# The kernel may give a process's signal to any thread. Here a line of input picks an idle one.
SIGNAL_TO_ANOTHER_THREAD = """
import signal, sys, threading, time
from rtdmri_server.cli.main import main

def take_signal():
    sys.stdin.readline()
    time.sleep(0.5)
    signal.pthread_kill(threading.get_ident(), signal.SIGTERM)

threading.Thread(target=take_signal, daemon=True).start()
main()
"""


def test_the_demo_shows_figures_and_tracks(rtdmri, tmp_path, monkeypatch):
    opened = []
    monkeypatch.setenv("DISPLAY", ":0")
    monkeypatch.setattr("webbrowser.open", opened.append)
    options = ["--no-browser", "--tr=0", "--exit-when-done", f"--set=state_dir={tmp_path}"]
    result = rtdmri("demo", HEAD, *options, *ON_ANY_PORTS)
    assert result.status == 0 and not opened
    assert re.findall(r"^ +(\d+) +\d+ ", result.out, re.MULTILINE) == list("012345678")
    (folder,) = tmp_path.glob("scans/*")
    assert str(folder) in result.out and harness.summary(folder)["tracts"]["count"] > 0


def test_the_console_opens_and_stays_until_a_signal_and_nothing_is_left(tmp_path, monkeypatch):
    browser = tmp_path / "browser"
    browser.write_text(
        f"#!{sys.executable}\nimport sys\nopen({str(browser)!r} + '.url', 'w').write(sys.argv[1])"
    )
    browser.chmod(0o700)
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("BROWSER", str(browser))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    command = [*harness.RTDMRI, "demo", HEAD, "--tr=0", *ON_ANY_PORTS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            assert any("Ctrl-C" in line for line in demo.stdout)
            note = tmp_path / "browser.url"
            url = harness.wait_until(lambda: note.exists() and note.read_text())
            assert harness.get(url.split("/")[2], "/")[0] == 200
        finally:
            demo.terminate()
    assert demo.returncode == 0 and not list((tmp_path / "tmp").iterdir())


def test_a_signal_that_another_thread_takes_ends_the_demo(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    command = [sys.executable, "-c", SIGNAL_TO_ANOTHER_THREAD, "demo", HEAD, "--no-browser"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "--tr=0", *ON_ANY_PORTS], **pipes) as demo:
        try:
            assert any("Ctrl-C" in line for line in demo.stdout)
            demo.communicate("\n", timeout=30)
        finally:
            demo.kill()
    assert demo.returncode == 0 and not list(tmp_path.iterdir())


def test_a_busy_default_port_is_left_but_a_chosen_one_is_not():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        busy, free = (
            f"127.0.0.1:{port}" for port in (holder.getsockname()[1], *harness.free_ports(1))
        )
        settings = Settings(
            console=ConsoleSettings.model_construct(set(), bind=busy),
            metrics=MetricsSettings.model_construct(set(), bind=free),
            publish={"bind": f"tcp://{busy}"},
        )
        moved = on_free_ports(settings)
    assert (moved.console.bind, moved.metrics.bind) == ("127.0.0.1:0", free)
    assert (moved.publish.bind, moved.ingest.bind) == (f"tcp://{busy}", "tcp://127.0.0.1:0")
