"""The console on the reference job: publication to pixels, and what open pages cost the scan.

    python -m benchmarks.console [--quick]

The browser runs without a GPU, on the same cores as the server.
"""

import argparse
import contextlib
import dataclasses
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
from playwright.sync_api import Browser

from rtdmri_protocol import Sender, Subscriber
from rtdmri_server.console.report import write_report
from rtdmri_simulator.phantoms import reference
from rtdmri_simulator.recording import Recording
from tests import harness
from tests.console.browser import Screen, chromium

TR_S = 1.0
# Earlier volumes have no tensor to show.
FIRST_TIMED = 8
MOST_DELAY_S, MOST_SLOWDOWN = 0.3, 0.15
PANELS = ("axial", "coronal", "sagittal", "glyphs")

# A panel names its volume while it draws. A task queued then runs once that frame is painted.
NOTE_PAINTS = """() => {
  window.painted = {};
  new MutationObserver((changes) => {
    const keys = changes.map(({target}) => `${target.id} ${target.dataset.index}`);
    setTimeout(() => keys.forEach((key) => (painted[key] ??= Date.now() / 1000)));
  }).observe(document.body, {subtree: true, attributeFilter: ["data-index"]});
}"""


@dataclasses.dataclass
class Run:
    """Medians over one scan's timed volumes, and each panel's delays on the first page."""

    latency_s: float
    cpu_s: float
    delays_s: dict[str, list[float]]
    folder: Path


def scan(daemon: harness.Daemon, browser: Browser, job: Recording, pages: int, tr_s: float) -> Run:
    with (
        _screens(daemon, browser, pages) as screens,
        Sender(daemon.ingest_endpoint) as sender,
        Subscriber(daemon.publish_endpoint, ["mask"]) as subscriber,
    ):
        series = harness.begin(sender, job)
        for screen in screens:
            screen.says("acquisition", "Waiting")
            screen.page.evaluate(NOTE_PAINTS)
        process = psutil.Process(daemon.process.pid)
        published, cpu_s = {}, []
        for index in range(len(job.volumes)):
            started, before = time.monotonic(), sum(process.cpu_times()[:2])
            harness.send_volume(sender, job, index)
            maps = harness.receive(
                subscriber,
                "mask",
                lambda maps, due=(series, index): (maps.series, maps.index) == due,
            )
            published[index] = maps.header["time"]
            time.sleep(max(0, started + tr_s - time.monotonic()))
            cpu_s.append(sum(process.cpu_times()[:2]) - before)
        delays_s = {}
        for screen in screens[:1]:
            screen.shows(index, *PANELS)
            screen.settle()
            painted = screen.page.evaluate("painted")
            for panel in PANELS:
                delays_s[panel] = [
                    painted.get(f"{panel} {index}", float("inf")) - published[index]
                    for index in range(FIRST_TIMED, len(job.volumes))
                ]
        sender.end()
    folder = daemon.wait_finished(series)
    latencies_s = [line["latency_s"] for line in harness.volumes(folder)[FIRST_TIMED:]]
    return Run(
        statistics.median(latencies_s), statistics.mean(cpu_s[FIRST_TIMED:]), delays_s, folder
    )


@contextlib.contextmanager
def _screens(daemon: harness.Daemon, browser: Browser, count: int) -> Iterator[list[Screen]]:
    url = f"http://{daemon.console_address}/"
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(Screen(browser, url, (1920, 1080))) for _ in range(count)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="14 volumes, and each case once")
    parser.add_argument("--tr", type=float, default=TR_S, help="seconds between volumes")
    arguments = parser.parse_args()
    job = reference().recording
    job = dataclasses.replace(job, volumes=list(job.volumes[: 14 if arguments.quick else None]))

    with (
        tempfile.TemporaryDirectory() as folder,
        harness.Daemon(folder, {"denoise.method": "feedback"}) as daemon,
        chromium() as browser,
    ):
        # In this order, a machine that slowly speeds up or down favours neither none nor three.
        runs: dict[int, list[Run]] = {0: [], 1: [], 3: []}
        for pages in (0, 3, 1) if arguments.quick else (0, 3, 1, 3, 0):
            runs[pages].append(scan(daemon, browser, job, pages, arguments.tr))
        started = time.perf_counter()
        write_report(runs[1][0].folder)
        report_s = time.perf_counter() - started

    print(f"Reference job, {len(job.volumes)} volumes at a TR of {arguments.tr:g} s")
    print("\nPublication to pixels, ms   median   worst")
    for pages in (1, 3):
        for name, panels in (("slices", PANELS[:3]), ("ODFs", PANELS[3:])):
            columns = [runs[pages][0].delays_s[panel] for panel in panels]
            delays_ms = [1e3 * max(row) for row in zip(*columns, strict=True)]
            label = f"{name}, {pages} open"
            print(f"  {label:<24}{statistics.median(delays_ms):8.0f}{max(delays_ms):8.0f}")
    print("\nPages open   latency_s   server CPU per volume, s")
    latency_s = {pages: statistics.mean(run.latency_s for run in runs[pages]) for pages in runs}
    for pages in runs:
        cpu_s = statistics.mean(run.cpu_s for run in runs[pages])
        print(f"{pages:10d}{latency_s[pages]:12.3f}{cpu_s:12.3f}")
    print(f"\nreport.html takes {report_s:.2f} s")

    delay_s = max(map(statistics.median, runs[1][0].delays_s.values()))
    slowdown = latency_s[3] / latency_s[0] - 1
    print(f"Slowest panel: {1e3 * delay_s:.0f} ms (target: under {1e3 * MOST_DELAY_S:.0f})")
    print(f"Three pages slow the scan by {slowdown:+.1%} (target: under {MOST_SLOWDOWN:.0%})")
    raise SystemExit(delay_s >= MOST_DELAY_S or slowdown >= MOST_SLOWDOWN)


if __name__ == "__main__":
    main()
