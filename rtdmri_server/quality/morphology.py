"""Binary morphology on [k, j, i] masks, by shifted views: far quicker than SciPy's for balls."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage


def _steps(radius_mm: float, spacing_mm: Sequence[float]) -> Iterator[tuple[list[int], bool]]:
    """One-voxel steps that add up to a rough ball: the axes of each, and whether it is a cube.

    An axis with infinite spacing never takes part.
    """
    counts = [int(radius_mm / side + 0.5) for side in spacing_mm]
    for step in range(max(counts)):
        yield [axis for axis, count in enumerate(counts) if step < count], step % 3 == 1


def dilate(
    mask: np.ndarray,
    radius_mm: float,
    spacing_mm: Sequence[float],
    within: np.ndarray | None = None,
) -> np.ndarray:
    """Grow by a ball; with `within`, only along paths that stay inside it."""
    for axes, cube in _steps(radius_mm, spacing_mm):
        grown = mask.copy()
        for axis in axes:
            source = np.moveaxis(grown.copy() if cube else mask, axis, 0)
            target = np.moveaxis(grown, axis, 0)
            target[1:] |= source[:-1]
            target[:-1] |= source[1:]
        mask = grown if within is None else grown & within
    return mask


def erode(mask: np.ndarray, radius_mm: float, spacing_mm: Sequence[float]) -> np.ndarray:
    """Shrink by a ball. The edge of the image does not erode: the head goes on beyond it."""
    return ~dilate(~mask, radius_mm, spacing_mm)


def main_parts(mask: np.ndarray, share: float) -> np.ndarray:
    """The connected parts that hold at least `share` of the largest one's voxels."""
    labels, count = ndimage.label(mask)
    if count <= 1:
        return mask
    inside = labels[mask]
    sizes = np.bincount(inside)
    kept = np.zeros_like(mask)
    kept[mask] = (sizes >= share * sizes.max())[inside]
    return kept


def fill_holes(mask: np.ndarray, axis: int) -> np.ndarray:
    """Fill what is enclosed within each plane across `axis`, even if it is open to the next."""
    planes = np.moveaxis(mask, axis, 0)
    structure = np.zeros((3, 3, 3), bool)
    structure[1] = ndimage.generate_binary_structure(2, 1)
    labels, count = ndimage.label(~planes, structure)
    enclosed = np.ones(count + 1, bool)
    for rim in (labels[:, 0], labels[:, -1], labels[:, :, 0], labels[:, :, -1]):
        enclosed[rim] = False
    return np.moveaxis(planes | enclosed.take(labels), 0, axis)


def bounding_box(mask: np.ndarray, margin: Sequence[int] = (0, 0, 0)) -> tuple[slice, ...]:
    """The smallest box around a mask that is not empty, widened as far as the image allows."""
    plane = np.logical_or.reduce(mask)
    used = (mask.any(axis=(1, 2)), plane.any(axis=1), plane.any(axis=0))
    return tuple(
        slice(max(int(at[0]) - extra, 0), min(int(at[-1]) + 1 + extra, size))
        for at, extra, size in zip(map(np.flatnonzero, used), margin, mask.shape, strict=True)
    )
