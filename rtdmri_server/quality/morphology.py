"""Binary morphology on [k, j, i] masks, by shifted views: far quicker than SciPy's for balls."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from rtdmri_server.jit.compile import kernel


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
    """Grow by a ball; with `within`, only along paths that stay inside it. Always a new array."""
    mask = mask.copy()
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
    # The flood starts in a rim of background, and a rim of mask keeps it in the plane.
    unreached = np.zeros(np.add(planes.shape, (0, 4, 4)), bool)
    unreached[:, 1:-1, 1:-1] = True
    np.logical_not(planes, out=unreached[:, 2:-2, 2:-2])
    _flood(unreached.reshape(len(planes), -1), planes.shape[2] + 4)
    return np.moveaxis(planes | unreached[:, 2:-2, 2:-2], 0, axis)


@kernel
def _flood(planes: np.ndarray, width: int) -> None:
    """Clear what is connected to the second pixel of the second row, in each flattened plane."""
    stack = np.empty(planes.shape[1], np.uintp)
    for n in range(len(planes)):
        plane, stack[0], depth = planes[n], width + 1, 1
        plane[width + 1] = False
        while depth:
            depth -= 1
            centre = np.intp(stack[depth])
            for step in (-width, width, -1, 1):
                pixel = np.uintp(centre + step)
                if plane[pixel]:
                    plane[pixel], stack[depth] = False, pixel
                    depth += 1


def bounding_box(mask: np.ndarray, margin: Sequence[int] = (0, 0, 0)) -> tuple[slice, ...]:
    """The smallest box around a mask that is not empty, widened as far as the image allows."""
    plane = np.logical_or.reduce(mask)
    used = (mask.any(axis=(1, 2)), plane.any(axis=1), plane.any(axis=0))
    return tuple(
        slice(max(int(at[0]) - extra, 0), min(int(at[-1]) + 1 + extra, size))
        for at, extra, size in zip(map(np.flatnonzero, used), margin, mask.shape, strict=True)
    )
