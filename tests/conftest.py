import os
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import settings
from PIL import Image

from tests.drawn import disc, painted

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
# Test processes run side by side, so each keeps to one thread unless a test asks for more.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _own_environment():
    """Lightning leaves its rank in the environment, so a later DDP run would start no peers."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture(params=["untrained", "photo"])
def refiner(request):
    from tcrefine import TCGeodesicRefiner

    return TCGeodesicRefiner() if request.param == "untrained" else TCGeodesicRefiner.load("photo")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Writes `count` pairs whose classes are stored as `values`: numbers or colours.

    With `val`, the last so many go into that split, and a run then trains no folds.
    """
    monkeypatch.chdir(tmp_path)

    def write(count=6, values=(0, 255), place="data", names=(), val=0):
        for n, name in enumerate(names or [f"case{n}" for n in range(count)]):
            root = tmp_path / place / (("train" if n < count - val else "val") if val else "")
            for part in ("images", "masks"):
                (root / part).mkdir(parents=True, exist_ok=True)
            labels = disc((40, 56), 15 + n % 3, 20, 10 + n % 2) * 1
            labels[disc((40, 56), 42, 18 + n % 4, 9)] = len(values) - 1
            Image.fromarray(np.uint8(painted(labels, seed=n) * 255)).save(
                root / f"images/{name}.png"
            )
            Image.fromarray(np.uint8(values)[labels]).save(root / f"masks/{name}_mask.png")
        return tmp_path / place

    return write


@pytest.fixture(scope="session")
def small_start(tmp_path_factory):
    """A checkpoint whose network is quick to train."""
    from tcrefine import TCSegmenter

    path = tmp_path_factory.mktemp("start") / "small.safetensors"
    torch.manual_seed(0)
    TCSegmenter(encoder="tu-test_resnet", decoder_channels=8, size=32).save(path)
    return path


@pytest.fixture(scope="session")
def real_encoders():
    from tcrefine.networks.hub import DEFAULT_ENCODER, fetch, frozen_names

    try:
        for name in frozen_names(DEFAULT_ENCODER):
            fetch(name)
    except OSError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def tiny_encoders(tmp_path_factory):
    """Folders with a DINOv2 and a SAM 2 trunk of random weights, as `transformers` saves them."""
    import transformers

    root = tmp_path_factory.mktemp("encoders")
    torch.manual_seed(0)
    dino = transformers.Dinov2Config(
        hidden_size=16, num_hidden_layers=2, num_attention_heads=2, image_size=56, patch_size=14
    )
    hiera = transformers.Sam2HieraDetConfig(
        hidden_size=8,
        blocks_per_stage=[1, 1, 1, 1],
        embed_dim_per_stage=[8, 16, 32, 64],
        num_attention_heads_per_stage=[1, 1, 1, 1],
        global_attention_blocks=[],
        window_size_per_stage=[4, 4, 2, 2],
    )
    transformers.Dinov2Model(dino).save_pretrained(root / "dino")
    transformers.Sam2HieraDetModel(hiera).save_pretrained(root / "sam")
    return root / "dino", root / "sam"
