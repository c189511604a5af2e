"""Imperfect masks for the refiner to learn from.

On its own training images a network's logits are so good that a head learns to do nothing. These
come from perturbed labels instead, and from half-trained networks shown disguised images.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.data.augment import chance, log_uniform, uniform
from tcrefine.refiner.imaging.filters import box_blur
from tcrefine.refiner.imaging.resize import resize

_STORED_SIZE = 112


def _smooth_noise(channels: int, shape: torch.Size, wavelength: float) -> Tensor:
    coarse = torch.randn(1, channels, *(int(n / wavelength) + 2 for n in shape))
    return F.interpolate(coarse, shape, mode="bicubic")


def _warp(mask: Tensor, reach: float) -> Tensor:
    shape = mask.shape[-2:]
    shift = reach * _smooth_noise(2, shape, log_uniform(20, 90))
    if chance(0.5):
        shift += reach * uniform(0.2, 0.7) * _smooth_noise(2, shape, log_uniform(5, 14))
    grid = F.affine_grid(torch.eye(2, 3)[None], list(mask.shape), align_corners=False)
    grid = grid + shift.permute(0, 2, 3, 1) * 2 / torch.tensor([shape[1], shape[0]])
    return F.grid_sample(mask, grid, padding_mode="border", align_corners=False)


def _perturbed(target: Tensor) -> Tensor:
    """Bend the outline, round it, swell or shrink it, and bite or add lumps near it."""
    scale = min(1.0, float(target[-1].sum().sqrt()) / 130 + 0.1)
    mask = _warp(target[None], scale * log_uniform(0.7, 6))
    radius = max(1, round(scale * log_uniform(1, 7)))
    field = (
        2 * box_blur(box_blur(F.pad(mask, [2 * radius] * 4, mode="replicate"), radius), radius) - 1
    )
    field = field[..., 2 * radius : -2 * radius, 2 * radius : -2 * radius]
    field = field + uniform(-0.45, 0.45) * chance(0.5) * (1 - field**2)
    if chance(0.35):
        lumps = _smooth_noise(len(target), target.shape[1:], scale * log_uniform(25, 60))
        zone = box_blur(mask, round(20 * scale))
        field = (
            field
            + 3 * lumps.sign() * (lumps.abs() - 1).relu() * (4 * zone * (1 - zone)).relu().sqrt()
        )
    return 8 * field[0].clamp(-1, 1)


def block_means(planes: Tensor, side: int) -> Tensor:
    """Planes (..., H, W) as if made `side` times coarser and enlarged."""
    blocks = F.avg_pool2d(planes, side, ceil_mode=True)
    whole = blocks.repeat_interleave(side, -2).repeat_interleave(side, -1)
    return whole[..., : planes.shape[-2], : planes.shape[-1]]


def rough_logits(target: Tensor, guess: Tensor | None) -> Tensor:
    """Logits (C, H, W) of an imperfect version of `target`, or of a network's `guess` at it."""
    if chance(0.12):  # a refiner must also leave a right answer alone
        logits = (2 * target - 1) * uniform(3, 10)
        return logits.sign() * 4 if chance(0.7) else logits
    if chance(0.15):
        return 8.0 * (block_means(target, round(log_uniform(3, 20))) > 0.5) - 4
    logits = guess if guess is not None and chance(0.62) else _perturbed(target)
    if chance(0.2 if logits is guess else 0.55):
        return logits.sign() * (4 if chance(0.7) else uniform(2, 12))
    return logits * (log_uniform(0.7, 1.5) if chance(0.6) else log_uniform(0.15, 2))


def drawn_example(image: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """An image and logits for a generated mask, which teach a head to keep fine detail.

    Some images are replaced by flat colour or noise: with no evidence, the mask must stay.
    """
    mask, gain = target, 4 if chance(0.5) else uniform(2, 12)
    if chance(0.25):
        noise = chance(0.6) * log_uniform(0.02, 1) * (torch.rand_like(image) - 0.5)
        image = torch.rand(3, 1, 1) * 0.8 + 0.1 + noise
    else:
        if chance(0.5):
            mask = _warp(target[None], log_uniform(0.5, 3))[0]
        if chance(0.5):
            image = 1 - image
        if chance(0.35):
            image = image[:1].expand_as(image)
        if chance(0.3):
            image = (image - image.mean()) * 2 + 0.5
    return image.clamp(0, 1), gain * (2 * mask - 1).sign()


def faint_example(image: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """A photo made soft and grainy, whose edges stray from its label, and logits for it.

    Such an image says little about a boundary, so a head learns to leave that where it is.
    """
    shape = image.shape[1:]
    bent = _warp(torch.cat([image, target[-1:]])[None], uniform(1.5, 5))
    soft, core = bent[:, :3], box_blur(bent[:, 3:], 4) ** log_uniform(0.5, 4)
    if chance(0.6):  # the object is merely darker or lighter than the rest
        soft = soft.lerp(0.45 + uniform(-0.4, 0.25) * core, uniform(0.4, 0.9))
    if chance(0.75):
        soft = soft.mean(1, keepdim=True)
    radius = round(log_uniform(1, 4))
    soft = box_blur(box_blur(F.pad(soft, [2 * radius] * 4, mode="replicate"), radius), radius)
    soft = soft[..., 2 * radius : -2 * radius, 2 * radius : -2 * radius]
    narrow = torch.Size([shape[0], round(shape[1] / log_uniform(1, 4))])  # stretched into streaks
    octaves = [log_uniform(0.02, 0.25) * _smooth_noise(1, narrow, n) for n in (2, 5, 14, 50)]
    grain = torch.stack(octaves).sum(0)
    logits = 4 * (2 * target - 1).sign() if chance(0.6) else rough_logits(target, None)
    return (soft * resize(grain, shape).exp())[0].expand_as(image).clamp(0, 1), logits


@torch.no_grad()
def disguised_guesses(network: Callable[[Tensor], Tensor], image: Tensor) -> Tensor:
    """Small logits (3, C, h, w) for a photo (3, H, W): as it is, upside down, and on its side."""
    image = F.interpolate(image[None], (224, 224), mode="bilinear", antialias=True)[0]
    views = [image, image.flip(1).roll(1, 0), image.transpose(1, 2)]
    plain, flipped, turned = network(torch.stack(views)).float()
    logits = torch.stack([plain, flipped.flip(1), turned.transpose(1, 2)])
    return F.interpolate(logits, (_STORED_SIZE, _STORED_SIZE), mode="area").bfloat16()
