"""Inputs for the stored models and run folders. They use only what the releases made public."""

import lzma
from pathlib import Path

import nibabel
import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

from tcrefine import TCGeodesicRefiner, TCSegmenter, refine
from tcrefine.cli import main
from tests.data.files import cells
from tests.drawn import flower, image_tensor, painted, soft_logits, three_layers

HERE = Path(__file__).parent


def segmented(source, checkpoint):
    assert main(["segment", source, "--checkpoint", str(checkpoint), "-o", f"out-{source}"]) == 0
    if source.endswith(".nii"):
        return np.asarray(nibabel.load(f"out-{source}").dataobj) > 0
    return np.array(Image.open(f"out-{source}")) > 0


def photo():
    Image.fromarray(data.coffee()[::2, ::2]).save("a.png")
    return segmented("a.png", "photo")


def photo_in_tiles():
    """Large enough for the colour head to work on several tiles."""
    return TCSegmenter.load("photo").predict(data.coffee().repeat(2, 0).repeat(2, 1)).mask


def _chamber():
    x, y, z = np.indices((72, 80, 36)) - np.reshape([36, 38, 18], (3, 1, 1, 1))
    chamber = (x / 19) ** 2 + (y / 13) ** 2 + (z / 11) ** 2 < 1
    tissue = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=x.shape), 3)
    return np.int16(ndimage.gaussian_filter(500 * chamber + 3000 * np.abs(tissue) + 150, 1))


def atrium_as_shipped():
    """It knows that this is no atrium, so these are the voxels that it doubts least."""
    chances = TCSegmenter.load("atrium").predict(_chamber(), spacing=(1.4, 1.4, 1.6)).probability
    return chances > 0.02


def atrium():
    nibabel.Nifti1Image(_chamber(), np.diag([1.4, 1.4, 1.6, 1])).to_filename("a.nii")
    eager = TCSegmenter.load("atrium")  # made to find something, so that curves are drawn
    eager.backbone.segmentation_head[0].bias.data += 13
    eager.save("eager.safetensors")
    return segmented("a.nii", "eager.safetensors")


@torch.no_grad()
def format_1():
    refiner = TCGeodesicRefiner.load(HERE / "format-1.safetensors")
    rough = soft_logits(ndimage.binary_erosion(flower(), iterations=2))
    return (refiner(rough, image_tensor(flower())).mask[0, 0] > 0.5).numpy()


def _format_2():
    return TCSegmenter.load(HERE / "format-2.safetensors", network=three_layers())


@torch.no_grad()
def format_2():
    return (_format_2()(image_tensor(flower(120, 5))).mask[0, 0] > 0.5).numpy()


def format_2_from_closer():
    image = painted(np.pad(flower(), ((10, 90), (120, 20))))
    return _format_2().predict(image, second_look=True, flood=0.02, smoothing=0.004).mask


def format_2_on_a_given_mask():
    rough = ndimage.binary_erosion(flower(), iterations=3)
    return refine(painted(flower()), rough, refiner=_format_2()).mask


def format_3():
    """Nine channels, tiles, instances, and a frozen encoder inside the file."""
    rows = [np.concatenate([cells(50 + 3 * y + x)[0] for x in range(3)], 1) for y in range(2)]
    return TCSegmenter.load(HERE / "format-3.safetensors").predict(np.concatenate(rows)).mask


def start_of_the_runs():
    """What the stored runs were begun from. Its encoder is mostly zeros, so that it packs small."""
    start = Path("model.safetensors")
    start.write_bytes(lzma.decompress((HERE / "run-1/model.safetensors.xz").read_bytes()))
    return start


def data_of_run_2(*, scans):
    """Boxes; the scans' thick slices are sagittal, and that release cut them axially."""
    for part in ("images", "masks"):
        Path("data", part).mkdir(parents=True)
    for n in range(6):
        labels = np.zeros((6, 32, 28) if scans else (40, 48), np.uint8)
        labels[..., 6 + n : 20 + n, 8 : 18 + n] = 1
        for part, values in (("images", 40 + (120 + n) * labels), ("masks", labels)):
            if scans:
                scan = nibabel.Nifti1Image(values, np.diag([4, 1, 1, 1]))
                scan.to_filename(f"data/{part}/{n}.nii")
            else:
                Image.fromarray(values).save(f"data/{part}/{n}.png")
