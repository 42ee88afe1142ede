"""Lays a prediction over a volume, and sums what the motion and slice tests need, per slice.

The volume stays as it was acquired, so that each slice keeps its identity, and the prediction,
which has less noise, is the one interpolated.
"""

from typing import NamedTuple

import numpy as np

from rtdmri_server.jit.compile import kernel
from rtdmri_server.jit.lanes import WIDTH, address, load, local, splat, store
from rtdmri_server.quality.cells import Cells

# The regressors, where P is the prediction at (k, j, i) mm and Pk, Pj, Pi its derivatives:
# Pk, Pj, Pi | Pk·j, Pk·i | Pj·k, Pj·j, Pj·i | Pi·k, Pi·j, Pi·i | P·j, P·i, 1 | P | observed.
WARPS, PREDICTED, OBSERVED = 11, 14, 15
LEAST_CELLS = 4
LEAST_SCATTER = 0.01  # Below this, in an image without noise, residuals are mere rounding.
MARGIN = np.float32(0.3)  # How far beyond the outermost cells' centres a prediction still holds.


class Comparison(NamedTuple):
    """Sums over each slice, of the observed cells O and the predicted P."""

    gram: np.ndarray  # (slices, 16, 16): weighted products of the regressors
    cells: np.ndarray  # Their number, each counted by its weight.
    pp: np.ndarray
    op: np.ndarray
    oo: np.ndarray

    @property
    def gain(self) -> np.ndarray:
        return self.op / np.maximum(self.pp, 1e-30)

    @property
    def steepness(self) -> np.ndarray:
        """The relative change of brightness per mm across the slice."""
        gram = self.gram
        return np.abs(gram[:, 0, PREDICTED]) / np.maximum(gram[:, PREDICTED, PREDICTED], 1e-30)

    def variance_over(self, other: "Comparison") -> float:
        """The typical ratio of two comparisons' residual variances, over the slices both saw."""
        both = (self.cells >= LEAST_CELLS) & (other.cells >= LEAST_CELLS)
        weights = np.minimum(self.pp, other.pp)[both]
        if not weights.any():
            return 1.0
        ours, theirs = (c.misfit[both] / c.cells[both] + LEAST_SCATTER**2 for c in (self, other))
        return float(np.exp(np.average(np.log(ours / theirs), weights=weights)))

    @property
    def scatter(self) -> float:
        """The residual's size in a typical slice."""
        seen = self.cells > 0
        variances = np.sort(self.misfit[seen] / self.cells[seen])
        return float(np.sqrt(variances[(len(variances) - 1) // 2])) if seen.any() else 0.0

    @property
    def misfit(self) -> np.ndarray:
        """The sum of squares that remains after each slice's own gain."""
        return np.maximum(self.oo - self.gain * self.op, 0)


@kernel
def _with_derivatives(image: np.ndarray, halves: np.ndarray, out: np.ndarray) -> None:
    """Central differences. Unlike the interpolant's slope, they do not correlate with its noise."""
    slices, height, width = image.shape
    per_k, per_j, per_i = halves[0], halves[1], halves[2]
    for k in range(slices):
        for j in range(height):
            row, target = image[k, j], out[k, j]
            up, down = image[min(k + 1, slices - 1), j], image[max(k - 1, 0), j]
            ahead, behind = image[k, min(j + 1, height - 1)], image[k, max(j - 1, 0)]
            for i in range(width):
                target[i, 0] = row[i]
                target[i, 1] = (up[i] - down[i]) * per_k
                target[i, 2] = (ahead[i] - behind[i]) * per_j
                right, left = np.uintp(min(i + 1, width - 1)), np.uintp(max(i - 1, 0))
                target[i, 3] = (row[right] - row[left]) * per_i


@kernel
def _compare(
    observed: np.ndarray,
    field: np.ndarray,
    region: np.ndarray,
    maps: np.ndarray,
    stride: int,
    robust: np.ndarray,
    gram: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`maps` take an observed cell to the field's index and to mm. `robust[k]` is the gain and
    the inverse scale of slice k's Cauchy weights."""
    slices, height, width = region.shape
    row_step, plane_step = field.shape[2] * 4, field.shape[1] * field.shape[2] * 4
    rows = np.empty((observed.shape[2], WIDTH), np.float32)
    weights = np.empty(observed.shape[2], np.float32)
    pair = np.empty(WIDTH, np.float32)
    products = local(16)
    to, mm, one, half = maps[0], maps[1], np.float32(1), np.float32(0.5)
    last_u, last_v, last_w = np.float32(slices - 1), np.float32(height - 1), np.float32(width - 1)
    for k in range(observed.shape[0]):
        for a in range(WIDTH):
            products[a] = splat(0.0)
        count = pp = op = oo = np.float32(0)
        for j in range(observed.shape[1]):
            used = 0
            fk, fj = np.float32(k), np.float32(j)
            u0 = to[0, 0] * fk + to[0, 1] * fj + to[0, 3]
            v0 = to[1, 0] * fk + to[1, 1] * fj + to[1, 3]
            w0 = to[2, 0] * fk + to[2, 1] * fj + to[2, 3]
            for i in range(
                (2 * j + k) % stride if stride > 2 else (j + k) % stride, observed.shape[2], stride
            ):
                fi = np.float32(i)
                u, v, w = u0 + to[0, 2] * fi, v0 + to[1, 2] * fi, w0 + to[2, 2] * fi
                if not (
                    -MARGIN <= w <= last_w + MARGIN
                    and -MARGIN <= v <= last_v + MARGIN
                    and -MARGIN <= u <= last_u + MARGIN
                ):
                    continue
                trust = region[np.uintp(u + half), np.uintp(v + half), np.uintp(w + half)]
                if trust == 0:
                    continue
                a, b, c = int(u), int(v), int(w)
                du, dv, dw = u - np.float32(a), v - np.float32(b), w - np.float32(c)
                # One load holds the four channels of a cell and of its neighbour along i.
                near = address(field, a * plane_step + b * row_step + c * 4)
                far = address(near, plane_step if a + 1 < slices else 0)
                down = row_step if b + 1 < height else 0
                first = load(near, 0) * (one - dv) + load(near, down) * dv
                second = load(far, 0) * (one - dv) + load(far, down) * dv
                store(pair, 0, first * (one - du) + second * du)
                dw = dw if c + 1 < width else np.float32(0)
                p, pk = pair[0] + dw * (pair[4] - pair[0]), pair[1] + dw * (pair[5] - pair[1])
                pj, pi = pair[2] + dw * (pair[6] - pair[2]), pair[3] + dw * (pair[7] - pair[3])
                z, y, x = mm[0, 0] * u + mm[0, 3], mm[1, 1] * v + mm[1, 3], mm[2, 2] * w + mm[2, 3]
                o = observed[k, j, np.uintp(i)]
                r = address(rows, used * WIDTH)
                r[0], r[1], r[2], r[3], r[4] = pk, pj, pi, pk * y, pk * x
                r[5], r[6], r[7], r[8], r[9], r[10] = pj * z, pj * y, pj * x, pi * z, pi * y, pi * x
                r[11], r[12], r[13], r[14], r[15] = p * y, p * x, one, p, o
                residual = (o - robust[k, 0] * p) * robust[k, 1]
                weights[used] = trust / (one + residual * residual)
                used += 1
                count, pp, op, oo = (
                    count + trust,
                    pp + trust * p * p,
                    op + trust * o * p,
                    oo + trust * o * o,
                )
            for n in range(used):
                r = address(rows, n * WIDTH)
                weighted = load(r, 0) * weights[n]
                for a in range(WIDTH):
                    products[a] += weighted * r[a]
        for a in range(WIDTH):
            store(gram, (k * WIDTH + a) * WIDTH, products[a])
        sums[0, k], sums[1, k], sums[2, k], sums[3, k] = count, pp, op, oo


class Overlay:
    """A volume on the grid, and its prediction in the grid's box."""

    def __init__(
        self, cells: Cells, observed: np.ndarray, predicted: np.ndarray, trust: np.ndarray
    ) -> None:
        self.trust = trust
        self.cells, self.observed, self.predicted = cells, observed, predicted
        slices, height, width = predicted.shape
        # A load runs three cells past the one it starts at.
        self._field = np.empty((slices, height, width + 3, 4), np.float32)
        self._field[:, :, width:] = 0
        _with_derivatives(predicted, (0.5 / cells.spacing_mm).astype(np.float32), self._field)

    def compare(
        self, warp: np.ndarray, previous: Comparison | None = None, sparse: bool = False
    ) -> Comparison:
        """`warp` takes the volume's mm to the resting head's.

        With a `previous` comparison, cells that fit far worse than most did there count for less.
        """
        cells, slices = self.cells, len(self.observed)
        maps = np.array(
            [np.linalg.inv(cells.box_to_mm) @ warp @ cells.to_mm, cells.box_to_mm], "f4"
        )
        robust = np.zeros((slices, 2), np.float32)
        if previous is not None:
            robust[:, 0], robust[:, 1] = (
                previous.gain,
                1 / (2 * max(previous.scatter, LEAST_SCATTER)),
            )
        gram, sums = np.empty((slices, WIDTH, WIDTH), np.float32), np.empty((4, slices))
        stride = 2 * cells.stride + 1 if sparse else cells.stride
        _compare(self.observed, self._field, self.trust, maps, stride, robust, gram, sums)
        return Comparison(gram.astype(float), *sums)


def as_weighted(
    image: np.ndarray, baseline: np.ndarray, weighted: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """`image` with each brightness replaced by the mean of `weighted` where `baseline` has it.

    This darkens the fluid and keeps the air dark. `near` are flat indices in and around the brain.
    """
    bins, steps = 24, 8
    x, y = baseline.ravel()[near], weighted.ravel()[near]
    per_unit = np.float32(bins / max(np.quantile(x, 0.995), 1e-30))
    which = np.clip(x * per_unit, 0, bins - 1).astype(int)
    counts = np.bincount(which, minlength=bins)
    used = np.flatnonzero(counts)
    means = np.bincount(which, y, bins)[used] / counts[used]
    table = np.interp((np.arange(bins * steps) + 0.5) / steps, used + 0.5, means).astype(np.float32)
    return table.take(np.clip(image * (per_unit * steps), 0, len(table) - 1).astype(np.uint8))
