"""Reruns an experiment from each of the four papers, and prints their figures beside ours.

python -m benchmarks.experiments [--quick] [--plot FILE.png]
"""

import argparse
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.experiments import convergence, crossing, sequential, strips
from benchmarks.methods import print_table

COLOURS = {"none": "0.5", "lmmse": "C0", "joint": "C1", "feedback": "C2", "pkf": "C4"}
COLOURS |= {"state": "C3", "Rician lmmse": "C9", "OLS on M": "0.75", "WLS on M": "0.35"}
COLOURS |= {"OLS on Ŝ": "C9", "WLS on Ŝ": "C0"}


def draw(axes: Any, title: str, label: str, x: Sequence, curves: Mapping, log: bool = True) -> None:
    for name, curve in curves.items():
        axes.plot(x, curve, label=name, color=COLOURS.get(name))
    axes.set(xlabel=label, yscale="log" if log else "linear")
    axes.set_title(title, fontsize=10)
    axes.legend(fontsize=8, frameon=False)


def by_name(results: Sequence[Mapping]) -> dict[str, np.ndarray]:
    return {name: np.array([result[name] for result in results]) for name in results[0]}


def weighted_fits(quick: bool, panels: Iterable) -> None:
    rows, papers = [], {"prolate": ("under 20", 12), "oblate": ("45 to 50", 25)}
    for shape, axes in zip(papers, panels, strict=True):
        curves = sequential.errors(shape, 8 if quick else 100)
        for data, paper in zip("MŜ", papers[shape], strict=True):
            rival = curves[f"OLS on {data}"]
            ours = (curves[name] for name in (f"WLS on {data}", "state"))
            needed = (sequential.directions_to_match(curve, rival) or "never" for curve in ours)
            rows.append([shape, f"OLS on {data}", paper, *needed])
        shown = {name: curve[10:] for name, curve in curves.items()}
        draw(axes, f"Casaseca: MSE of {shape} tensors", "directions", range(10, 61), shown)
    print_table(["Tensor", "To match at 60", "WLS, paper", "WLS, ours", "state"], rows)


def crossing_bundles(quick: bool, axes: Any) -> None:
    sigmas = (16,) if quick else (4, 10, 16, 24)
    curves = by_name([crossing.errors(sigma, 60, 5) for sigma in sigmas])
    rows = {60: [curve[sigmas.index(16)] for curve in curves.values()]}
    if not quick:
        rows[500] = list(crossing.errors(16, 500, 5).values())
    print_table(["Directions", *curves], [[n, *(f"{e:.4f}" for e in r)] for n, r in rows.items()])
    draw(axes, "Brion: MSE of the harmonics", "σ", sigmas, curves)


def sphere(quick: bool, panels: Iterable) -> None:
    levels = (12,) if quick else (0, 6, 12, 18, 24)
    results = by_name([strips.qualities(db, side=64 if quick else 256) for db in levels])
    papers, rows = {"none": 0.34, "lmmse": "0.10", "joint": 0.08}, []
    for name, scores in results.items():
        rows.append([name, papers.get(name, ""), *(f"{x:.3f}" for x in scores[levels.index(12)])])
    print_table(["Method", "Distance, paper", "Distance, ours", "MSE", "SSIM", "QILV"], rows)
    for column, (title, axes) in enumerate(zip(("MSE", "SSIM", "QILV"), panels, strict=True), 1):
        curves = {name: scores[:, column] for name, scores in results.items()}
        draw(axes, f"Tristán-Vega: {title}", "SNR in dB", levels, curves, log=title == "MSE")


def online_fit(quick: bool, axes: Any) -> None:
    curves, counts = convergence.distances((24, 28, 20) if quick else (48, 56, 40)), (6, 14, 28, 42)
    rows = [[name, *(f"{curve[n - 1]:.1e}" for n in counts)] for name, curve in curves.items()]
    print_table(["Map", *(f"{n} directions" for n in counts)], rows)
    shown = {name: curve[5:-1] for name, curve in curves.items()}
    draw(axes, "Poupon: relative MSE to the offline fit", "directions", range(6, 42), shown)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small phantoms, one noise level")
    parser.add_argument("--plot", metavar="FILE.png")
    options = parser.parse_args()
    figure = Figure((13, 6.4), layout="constrained")
    upper, lower = (
        part.subplots(1, n) for part, n in zip(figure.subfigures(2), (4, 3), strict=True)
    )
    weighted_fits(options.quick, upper[:2])
    crossing_bundles(options.quick, upper[2])
    sphere(options.quick, lower)
    online_fit(options.quick, upper[3])
    if options.plot:
        figure.savefig(options.plot, dpi=85)


main()
