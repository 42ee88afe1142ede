"""The processing thread: one scan after another, in the agenda's order."""

import ctypes
import threading

from rtdmri_server.service.job import RETRY_S, Job, Services
from rtdmri_server.service.loop import Loop

_trim_heap = getattr(ctypes.CDLL(None), "malloc_trim", None)


class Processor:
    def __init__(self, services: Services, scan_done: threading.Event) -> None:
        self._services = services
        self._scan_done = scan_done
        self.loop = Loop("process", self._step, services.agenda.work.set)

    def _step(self) -> None:
        agenda, metrics = self._services.agenda, self._services.metrics
        agenda.work.clear()
        if not agenda.series:
            self._services.workers.refresh()
            agenda.work.wait(RETRY_S)
            return
        with metrics.scan_active.track_inprogress():
            Job(agenda.series[0], self._services, self.loop).run()
        self._scan_done.set()
        if _trim_heap:  # glibc would keep a scan's freed memory, in an arena for each thread
            _trim_heap(0)
