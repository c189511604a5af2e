"""A region of a volume as a smooth, watertight surface."""

import numpy as np
import trimesh
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage
from skimage.measure import marching_cubes

from tcrefine._types import Array, Bools

_BLUR = 1.0  # of a voxel's shortest side
_CLEARANCE = 0.05  # keeps the surface off voxel centres, so that no thin part vanishes
_SMOOTHING_STEPS = 30


def surface(region: Bools, affine: Array) -> trimesh.Trimesh:
    """The surface, which encloses the volume of the region's voxels.

    Args:
        region: (X, Y, Z), with at least one voxel.
        affine: From its indices to the coordinates of the mesh.
    """
    (box,) = ndimage.find_objects(region.view(np.uint8))
    inside = np.pad(region[box], 1)
    # Between thick slices, signed distances give a slope where the mask itself has a terrace.
    spacing = voxel_sizes(affine) / voxel_sizes(affine).min()
    field = np.zeros(inside.shape, np.float32)
    for sign, side in ((1, inside), (-1, ~inside)):
        field += sign * (ndimage.distance_transform_edt(side, spacing) - 0.5).clip(0)
    field = ndimage.gaussian_filter(field, _BLUR / spacing)
    field = np.where(inside, field.clip(_CLEARANCE, None), field.clip(None, -_CLEARANCE))
    # Off zero, so that no cell has a saddle exactly on the level.
    vertices, faces, *_ = marching_cubes(field, -_CLEARANCE / 10, gradient_direction="ascent")
    mesh = trimesh.Trimesh(vertices, faces, process=False)
    trimesh.smoothing.filter_taubin(mesh, lamb=0.5, nu=0.52, iterations=_SMOOTHING_STEPS)
    voxels = np.count_nonzero(inside)
    for _ in range(20):  # smoothing shrinks it, so it grows back along its normals
        if abs(mesh.volume / voxels - 1) < 1e-3:
            break
        step = np.clip((voxels - mesh.volume) / mesh.area, -0.1, 0.1)
        mesh.vertices = mesh.vertices + step * mesh.vertex_normals
    corner = [side.start - 1 for side in box]
    placed = apply_affine(affine, mesh.vertices + corner)
    mirrored = np.linalg.det(affine) < 0
    return trimesh.Trimesh(placed, mesh.faces[:, ::-1] if mirrored else mesh.faces, process=False)
