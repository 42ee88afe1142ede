"""A round head whose picture is known in scanner space, whatever the grid it is scanned on."""

import dataclasses

import numpy as np

from rtdmri_simulator.phantoms import from_tensors, grid_affine

RADIUS_MM = 44
# To the patient's left, and a little to the front and the top.
MARKER_MM = np.array([-24.0, 7.0, 7.0])
DIFFUSIVITIES = (1.7e-3, 0.3e-3)
FA = 1.4 / np.sqrt(1.7**2 + 2 * 0.3**2)
MD = 2.3e-3 / 3
SHAPE, VOXEL_MM = (36, 36, 24), (3, 3, 4.5)
GRIDS = {
    "axial": grid_affine(SHAPE, VOXEL_MM),
    "axial-flipped": grid_affine(SHAPE, VOXEL_MM, flip=True),
    "sagittal": grid_affine(SHAPE, VOXEL_MM, "sagittal"),
    "oblique": grid_affine(SHAPE, VOXEL_MM, "sagittal", (20, -15, 25), flip=True),
}


def images(affine):
    """The baseline, and the voxels of a bundle that crosses the middle."""
    points = np.moveaxis(np.indices(SHAPE), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    inside = np.linalg.norm(points, axis=-1) < RADIUS_MM
    marker = np.linalg.norm(points - MARKER_MM, axis=-1) < 13
    return 1000.0 * inside + 900 * marker, inside & (np.abs(points[..., 1:]).max(axis=-1) < 21)


def ball(grid="axial", fibre=(1, 0, 0), directions=12, tr_s=60.0, description="Ball"):
    s0, bundle = images(GRIDS[grid])
    along, across = DIFFUSIVITIES
    fibre = np.divide(fibre, np.linalg.norm(fibre))
    tensor = across * np.eye(3) + (along - across) * np.outer(fibre, fibre)
    tensors = np.where(bundle[..., None, None], tensor, MD * np.eye(3))
    phantom = from_tensors(
        tensors, s0, affine=GRIDS[grid], directions=directions, sigma=4, tr_s=tr_s
    )
    return dataclasses.replace(phantom.recording, description=description)
