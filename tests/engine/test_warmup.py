"""No volume may wait for the compiler. This needs a process in which nothing has run yet."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

from numba.core.dispatcher import Dispatcher

from rtdmri_server.engine.pool import Pool
from rtdmri_server.engine.settings import EngineSettings
from rtdmri_server.engine.warmup import warm_up
from rtdmri_simulator.faults import Dropout, Faults, Move
from rtdmri_simulator.phantoms import head
from tests.scans import finish


def compiled():
    modules = [module for name, module in sys.modules.items() if name.startswith("rtdmri_server")]
    kernels = [k for module in modules for k in vars(module).values() if isinstance(k, Dispatcher)]
    return {(k.__name__, str(signature)) for k in kernels for signature in k.signatures}


def compiled_before_and_after_a_scan():
    warm_up(EngineSettings(), Pool(2))
    before = compiled()
    faults = Faults([Move(10, (3, 0, 2), (0, 4, 0))], [Dropout(14, 20, 0.6)])
    recording = head((48, 56, 40), directions=15).with_faults(faults).recording
    _, maps = finish(recording, workers=2, quality={})
    for name in maps.names:
        maps.dense(name), maps.voxels(name)
    return before, compiled()


def test_the_warm_up_compiles_all_that_a_troubled_scan_needs():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        before, after = process.submit(compiled_before_and_after_a_scan).result()
    assert {"_score", "_flood", "scatter"} <= {name for name, _ in before}
    assert after == before
