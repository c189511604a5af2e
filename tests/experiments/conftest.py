import numpy as np
import pytest
import torch
from PIL import Image

from tcrefine import TCSegmenter
from tests.drawn import disc, painted


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def folder(tmp_path):
    """Writes `count` pairs whose classes are stored as `values`: numbers or colours."""

    def write(count=6, values=(0, 255), place="data", names=()):
        root = tmp_path / place
        for part in ("images", "masks"):
            (root / part).mkdir(parents=True, exist_ok=True)
        for n, name in enumerate(names or [f"case{n}" for n in range(count)]):
            labels = disc((40, 56), 15 + n % 3, 20, 10 + n % 2) * 1
            labels[disc((40, 56), 42, 18 + n % 4, 9)] = len(values) - 1
            Image.fromarray(np.uint8(painted(labels, seed=n) * 255)).save(
                root / f"images/{name}.png"
            )
            Image.fromarray(np.uint8(values)[labels]).save(root / f"masks/{name}_mask.png")
        return root

    return write


@pytest.fixture(scope="session")
def small_start(tmp_path_factory):
    """A checkpoint whose network is quick to train."""
    path = tmp_path_factory.mktemp("start") / "small.safetensors"
    torch.manual_seed(0)
    TCSegmenter(encoder="tu-test_resnet", decoder_channels=8, size=32).save(path)
    return path
