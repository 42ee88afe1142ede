"""Accuracy on the head phantom: FA and ODF errors, and standard errors against repeated scans."""

from dataclasses import replace

import numpy as np

from benchmarks.reference import in_memory
from rtdmri_simulator.phantoms import Label, head
from tests.scans import finish

PROTOCOLS = {
    "b = 1000, n = 1, SNR 20, 30 directions": {"b": 1000, "snr": 20, "directions": 30},
    "b = 1500, n = 1, SNR 25, 60 directions": {},
    "b = 3000, n = 4, SNR 30, 60 directions": {"b": 3000, "snr": 30, "channels": 4},
}


def accuracy() -> None:
    print("| Protocol | Method | FA bias | FA RMS error | Thin bundle's FA | ODF error |")
    print("|---" * 6 + "|")
    for name, options in PROTOCOLS.items():
        phantom = head(**options)
        recording, white = in_memory(phantom), phantom.labels >= Label.WHITE
        thin = phantom.bundles["cingulum_left"] | phantom.bundles["cingulum_right"]
        clean = replace(phantom, sigma=0.0, dtype=np.float32).recording
        truth = finish(clean, workers=2, denoise={"method": "none"})[1].dense("odf")[white]
        for method in "none", "feedback", "state":
            _, maps = finish(recording, workers=2, denoise={"method": method})
            error = maps.dense("fa") - phantom.fa
            odf_error = np.linalg.norm(maps.dense("odf")[white] - truth) / np.linalg.norm(truth)
            print(
                f"| {name * (method == 'none')} | `{method}` | {error[white].mean():+.3f} "
                f"| {np.mean(error[white] ** 2) ** 0.5:.3f} "
                f"| {1 + error[thin].mean() / phantom.fa[thin].mean():.0%} | {odf_error:.1%} |"
            )


def standard_errors() -> None:
    print("\n| Protocol | FA, `state` | ODF, `state` | FA, `none` | ODF, `none` |")
    print("|---" * 5 + "|")
    for name, options in PROTOCOLS.items():
        phantom = head((64, 76, 10), voxel_mm=2.5, **options)
        repeats = [in_memory(replace(phantom, seed=seed)) for seed in range(8)]
        ratios = []
        for method in "state", "none":
            maps = [finish(r, mask=phantom.mask, denoise={"method": method})[1] for r in repeats]
            fa, fa_error, odf, odf_error = (
                np.array([each.dense(map_name)[phantom.labels >= Label.GREY] for each in maps])
                for map_name in ("fa", "fa_error", "odf", "odf_error")
            )
            ratios.append(np.mean(fa_error**2) / fa.var(0, ddof=1).mean())
            ratios.append(
                np.mean(odf_error**2) / (odf / odf[..., :1]).var(0, ddof=1).sum(-1).mean()
            )
        print(f"| {name} |", " | ".join(f"{ratio**0.5:.2f}" for ratio in ratios), "|")


if __name__ == "__main__":
    accuracy()
    standard_errors()
