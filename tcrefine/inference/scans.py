"""What a model may do with a volume as a whole: see it in 3D or three planes, find its organ."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from tcrefine._types import Array, Bools
from tcrefine.inference.maps import maps_of
from tcrefine.inference.pipeline import Pipeline
from tcrefine.inference.results import Prediction
from tcrefine.inference.slices import WHOLE, Slices
from tcrefine.inference.windows import Window
from tcrefine.io.values.labels import filled
from tcrefine.metrics.instances import renumbered
from tcrefine.networks.intensities import normalise_scan
from tcrefine.networks.preparation import across
from tcrefine.refiner.imaging.logits import margins
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.imaging.tiles import even_spans

_SCOUT_MM = 5.0
_OVERLAP = 0.4  # of a patch, at least
_NEAR = 9  # voxels
# One plane's logits. It may not outvote the others, least of all by missing a small piece.
_VOTE_RANGE = (-4.0, 10.0)


def main_cluster(mask: Bools, weight: Array) -> Bools:
    """The heaviest group of nearby components. Veins often miss the organ by a small gap."""
    groups, count = ndimage.label(ndimage.maximum_filter(mask, _NEAR))
    if count == 0:
        return mask
    return np.asarray(mask & (groups == np.bincount(groups[mask], weight[mask]).argmax()))


def _square(centre: Array, side: int, shape: tuple[int, ...]) -> Window:
    last = np.maximum(np.subtract(shape[:2], side), 0)
    top, left = np.clip(np.rint(centre - side / 2), 0, last).astype(int)
    return np.s_[top : top + side, left : left + side]


def _showing(slices: Slices, values: Array, thickness: float) -> Slices:
    return replace(slices, stack=slices.stack._replace(values=values, thickness=thickness))


def _network_logits(pipeline: Pipeline, slices: Slices, step: int = 1) -> Tensor:
    views, logits = (slices.view(z) for z in range(0, len(slices), step)), list[Tensor]()
    for batch in pipeline.batches(views, lambda view: view.pixels):
        if slices.tile:
            found = maps_of(pipeline, batch, pipeline.options(), slices.tile)
            logits += [maps.costs.given.cpu() for maps in found]
        else:
            outputs = pipeline.run([v.image.to(pipeline.device) for v in batch], features=False)
            logits += [output.logits.cpu() for output in outputs]
    return torch.cat(logits)


def _around_organ(pipeline: Pipeline, slices: Slices, window: int, thickness: float) -> Slices:
    """The second search, from nearer, is not swayed by the rest of the field of view."""
    record = slices.record
    assert record.spacing is not None
    known = np.nan_to_num(filled(record.values, record.unknown), posinf=0, neginf=0)
    values = pipeline.config.preparation.resampled(known, record.spacing)
    centre, context = np.divide(values.shape[:2], 2), WHOLE
    for _ in range(2):
        seen = _showing(slices, normalise_scan(values[context]), thickness)
        logits = _network_logits(pipeline, seen, max(1, round(_SCOUT_MM / thickness)))
        scores = (logits[:, 0] if logits.shape[1] == 1 else -margins(logits)[:, 0]).numpy()
        if len(organ := np.argwhere(main_cluster(scores > 0, scores))):
            centre = organ[:, 1:].mean(0) + [edge.start for edge in context]
        context = _square(centre, window * 3 // 2, values.shape)
    box = _square(centre, window, values.shape)
    near = _showing(slices, normalise_scan(values[box], values[context]), thickness)
    return replace(near, box=box)


def _voted(pipeline: Pipeline, slices: Slices, pixel: float, thickness: float) -> Slices:
    votes, values = [_network_logits(pipeline, slices)], slices.stack.values
    for axis in (0, 1):
        turned = _showing(slices, across(values, axis, pixel, thickness), pixel)
        logits = resize(_network_logits(pipeline, turned), (values.shape[1 - axis], len(slices)))
        votes.append(logits.permute(3, 1, 0, 2) if axis == 0 else logits.permute(3, 1, 2, 0))
    return replace(slices, logits=torch.stack(votes).clamp(*_VOTE_RANGE).mean(0))


def seen_in_3d(pipeline: Pipeline, slices: Slices) -> Slices:
    """With the logits and features of a 3D network, which is run on overlapping patches."""
    preparation = pipeline.config.preparation
    if preparation.depth is None or preparation.size is None:
        return slices
    volume = preparation.cubic(slices.stack).transpose(0, 1)
    patch, shape = (preparation.depth, preparation.size, preparation.size), volume.shape[1:]
    lacking = [max(side - length, 0) for side, length in zip(patch, shape, strict=True)]
    padding = [n for lack in lacking[::-1] for n in (lack // 2, lack - lack // 2)]
    volume, classes, maps = F.pad(volume, padding, "replicate"), pipeline.config.classes, None
    spans = (even_spans(*sides, _OVERLAP) for sides in zip(volume.shape[1:], patch, strict=True))
    with pipeline.running():
        for (z, deep), (y, down), (x, along) in product(*spans):
            images = volume[:, z, y, x].transpose(0, 1).to(pipeline.device)
            outputs = pipeline.run(images.split(1))
            found = torch.cat([torch.cat([t for t in own if t is not None], 1) for own in outputs])
            if maps is None:
                maps = torch.zeros(found.shape[1], *volume.shape[1:], dtype=torch.float16)
            weights = deep[:, None, None] * down[:, None] * along
            maps[:, z, y, x] += found.transpose(0, 1).cpu() * weights
    assert maps is not None
    z, y, x = (slice(lack // 2, lack // 2 + n) for lack, n in zip(lacking, shape, strict=True))
    maps = maps[:, z, y, x].transpose(0, 1)
    features = maps[:, classes:] if pipeline.refiner.features else None
    return replace(slices, logits=maps[:, :classes], features=features)


def surveyed(pipeline: Pipeline, slices: Slices) -> Slices:
    """A volume cut to its organ, and with logits from all three axes, if the model says so."""
    preparation, thickness = pipeline.config.preparation, slices.stack.thickness
    if thickness is None or slices.record.spacing is None:
        return slices
    pixel = preparation.spacing or min(slices.record.spacing[:2])
    # Across thick slices, or few, the other planes would show a blur.
    sharp = thickness <= 3 * pixel and len(slices) * thickness >= 32 * pixel
    with pipeline.running():
        if preparation.window:
            slices = _around_organ(pipeline, slices, preparation.window, thickness)
        if preparation.three_planes and sharp:
            slices = _voted(pipeline, slices, pixel, thickness)
    return seen_in_3d(pipeline, slices)


def keep_main_cluster(parts: Sequence[Prediction]) -> None:
    """Drop from the slices' results what lies far from the organ in 3D."""
    for name in ("mask", "network"):
        inside = np.stack([getattr(part, name) > 0 for part in parts], 2)
        kept = main_cluster(inside, inside)
        for index, part in enumerate(parts):
            setattr(part, name, getattr(part, name) * kept[:, :, index])
    for part in parts:
        boxes = ((c.points.min(0) + 1, c.points.max(0) + 1, c) for c in part.contours)
        part.contours = [
            contour
            for (left, top), (right, bottom), contour in boxes
            if part.mask[int(top) : int(bottom), int(left) : int(right)].any()
        ]


def link_instances(parts: Sequence[Prediction]) -> None:
    """An instance keeps its number from slice to slice, for as long as the two mostly overlap."""
    before, count = np.zeros_like(parts[0].mask), 0
    for part in parts:
        matched, numbers = renumbered(part.mask, before), np.zeros(part.mask.max() + 1, np.int32)
        for old, new in np.unique([part.mask.ravel(), matched.ravel()], axis=1).T.tolist():
            if old:
                count += new > before.max()
                numbers[old] = count if new > before.max() else new
        before = part.mask = numbers[part.mask]
        part.contours = [replace(c, label=int(numbers[c.label])) for c in part.contours]
