"""Geometric phantoms: any tensor field, and two straight bundles that cross."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rtdmri_protocol.messages import Encoding
from rtdmri_simulator.phantoms.grids import centred_points, grid_affine
from rtdmri_simulator.phantoms.phantom import Phantom
from rtdmri_simulator.phantoms.schemes import shell_table
from rtdmri_simulator.phantoms.tissue import (
    COLUMNS,
    MATRIX,
    ROWS,
    Compartment,
    Label,
    Tissue,
    axial_tensor,
    fractional_anisotropy,
)


def from_tensors(
    tensors: np.ndarray,
    s0: ArrayLike = 1000.0,
    *,
    affine: np.ndarray | None = None,
    directions: int = 60,
    b: float | Sequence[float] = 1000,
    table: Sequence[Encoding] | None = None,
    sigma: float = 0.0,
    channels: float = 1,
    seed: int = 0,
    tr_s: float = 2.0,
    dtype: DTypeLike = np.float32,
) -> Phantom:
    """A scan of tensors [i, j, k, 6] or [i, j, k, 3, 3], in mm²/s and scanner RAS+.

    `s0` is a number or an image, and the mask is where it is positive. Voxels with FA above 0.2
    are labelled BUNDLE, the others GREY. The default grid has 2 mm voxels.
    """
    if tensors.ndim == 5:
        tensors = tensors[..., ROWS, COLUMNS]
    ni, nj, nk = tensors.shape[:3]
    shape = (ni, nj, nk)
    baseline = np.broadcast_to(np.asarray(s0, float), shape).ravel("F")
    voxels = np.flatnonzero(baseline > 0)
    rows = tensors.swapaxes(0, 2).reshape(-1, 6)[voxels].astype(float)
    oriented = fractional_anisotropy(rows) > 0.2
    labels = np.zeros(baseline.size, np.uint8)
    labels[voxels] = np.where(oriented, Label.BUNDLE, Label.GREY)
    fibres = np.zeros((baseline.size, 2, 3), np.float32)
    fibres[voxels[oriented], 0] = np.linalg.eigh(rows[oriented][:, MATRIX])[1][..., -1]
    tissue = Tissue((Compartment(voxels, baseline[voxels], rows),), labels, fibres)
    affine = grid_affine(shape) if affine is None else affine
    table = shell_table(directions, b) if table is None else tuple(table)
    return Phantom(tissue, shape, affine, table, sigma, channels, seed, tr_s, dtype, "Tensor field")


def crossing(
    shape: tuple[int, int, int] = (27, 31, 27),
    *,
    angle_deg: float = 60,
    width: float = 8,
    margin: int = 4,
    directions: int = 60,
    b: float | Sequence[float] = 4500,
    table: Sequence[Encoding] | None = None,
    s0: float = 200,
    sigma: float = 16,
    channels: float = 4,
    seed: int = 0,
    tr_s: float = 2.0,
) -> Phantom:
    """Two equal bundles that cross in an isotropic block (Brion 2013, appendix C).

    `shape` is the block, in 2 mm voxels; `margin` voxels of air are added on each side in i and j.
    The bundles `first` and `second` fill every slice, are `width` voxels wide, and lie half the
    angle to either side of y. The thesis does not give the width.
    """
    grid = (shape[0] + 2 * margin, shape[1] + 2 * margin, shape[2])
    affine = grid_affine(grid)
    points = centred_points(grid, np.eye(4))
    block = np.all(np.abs(points) < np.array(shape)[:, None] / 2, 0)
    sine, cosine = np.sin(np.radians(angle_deg / 2)), np.cos(np.radians(angle_deg / 2))
    axes = {"first": np.array([sine, cosine, 0]), "second": np.array([-sine, cosine, 0])}
    bundles = {
        name: block & (np.abs(np.cross(axis, [0, 0, 1]) @ points) < width / 2)
        for name, axis in axes.items()
    }
    count = np.sum(list(bundles.values()), 0)

    def pool(inside: np.ndarray, tensor: np.ndarray) -> Compartment:
        voxels = np.flatnonzero(inside)
        share = s0 / np.maximum(count[voxels], 1)
        return Compartment(voxels, share, np.tile(tensor, (len(voxels), 1)))

    compartments = [pool(block & (count == 0), axial_tensor((0, 0, 1), 0.3e-3, 0.3e-3))]
    compartments += [pool(bundles[name], axial_tensor(axes[name], 1.7e-3, 0.3e-3)) for name in axes]
    labels = block * np.array([Label.GREY, Label.BUNDLE, Label.CROSSING], np.uint8)[count]
    fibres = np.zeros((len(labels), 2, 3), np.float32)
    fibres[bundles["second"], 0] = axes["second"]
    fibres[bundles["first"], 0] = axes["first"]
    fibres[count == 2, 1] = axes["second"]
    tissue = Tissue(tuple(compartments), labels, fibres, bundles)
    table = shell_table(directions, b) if table is None else tuple(table)
    description = f"Bundles crossing at {angle_deg:g}°"
    return Phantom(
        tissue, grid, affine, table, sigma, channels, seed, tr_s, np.float32, description
    )
