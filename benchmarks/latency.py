"""The reference job's latency through the daemon, beside offline refits in the same run."""

import argparse

import numpy as np

from benchmarks.reference import dipy_s, in_memory, job, mrtrix_s, report, through_daemon
from rtdmri_simulator.faults import Faults, Move, random_dropouts

# The settings, and the least speed-up over MRtrix3. None stands for under 1.5 s and 4 GB.
CASES = {
    "default": ({}, 20),
    "moving": ({}, 8),
    "feedback": ({"denoise.method": "feedback"}, 12),
    "lmmse": ({"denoise.method": "lmmse"}, 12),
    "joint": ({"denoise.method": "joint"}, 12),
    "pkf": ({"denoise.method": "pkf"}, None),
    "wls-qball": ({"qball.weighting": "wls"}, None),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--all-peers", action="store_true", help="also DIPY and dwidenoise")
    parser.add_argument("--quick", action="store_true", help="a small head, not the reference job")
    options = parser.parse_args()
    phantom = job(options.quick)
    still = in_memory(phantom)
    peer_s = mrtrix_s(still, phantom.mask)
    print(f"MRtrix3 refit: {peer_s:.2f} s", flush=True)
    if options.all_peers:
        print(f"MRtrix3 refit after dwidenoise: {mrtrix_s(still, phantom.mask, True):.1f} s")
        print(f"DIPY refit: {dipy_s(still, phantom.mask):.1f} s")

    met = []
    for name in options.cases or CASES:
        settings, speedup = CASES[name]
        recording = still
        if name == "moving":
            # From the tenth volume on the head never rests, so each volume must be resampled.
            moves = [
                Move(n, (3, np.sin(n), 1), (np.cos(n), 0, 3)) for n in range(10, len(still.table))
            ]
            recording = in_memory(phantom.with_faults(Faults(moves, random_dropouts(still, 0.03))))
        run = through_daemon(recording, settings)
        median_s, slowest_s = np.percentile(run.latency_s, [50, 99])
        print(
            f"{name}: {run.brain_voxels} brain voxels, median {1e3 * median_s:.1f} ms, "
            f"99th percentile {1e3 * slowest_s:.1f} ms"
        )
        if speedup:
            met.append(report("times faster than MRtrix3", peer_s / median_s, least=speedup))
        else:
            met.append(report("median, s", median_s, most=1.5))
        met.append(report("peak resident, GB", run.peak_bytes / 1e9, most=1 if speedup else 4))
        if name == "default":
            met.append(report("99th percentile over median", slowest_s / median_s, most=2))
            print("  ms:", *np.round(1e3 * run.latency_s).astype(int))
    return int(not all(met))


if __name__ == "__main__":
    raise SystemExit(main())
