import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from tcrefine import TCSegmenter
from tcrefine.cli import main
from tests.data.files import cells, write


def test_training_tuning_and_prediction_stay_on_the_device(folder, tiny_encoders, small_start):
    folder(4)
    write("cells", map(cells, range(3)))
    lines = [
        f"train data -o run --steps 4 --size 32 --encoder {tiny_encoders[0]}",
        f"train cells -o tiles --steps 2 --instances --objective network --from {small_start}",
        f"tune data --checkpoint {small_start} -o tuned.safetensors",
        "segment data/images/case0.png -o out --checkpoint photo --second-look",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "tests.devices.commands", *lines],
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == [[0, ["strict"], []]] * 4, done.stderr
    on_cpu = TCSegmenter.load("photo").predict("data/images/case0.png", second_look=True).mask
    assert np.mean(on_cpu != (np.array(Image.open("out/case0.png")) > 0)) < 0.002 < on_cpu.mean()
    # The same plan holds on the CPU, so the folder is accepted there as finished.
    assert main([*lines[0].split(), "--device", "cpu"]) == 0


def test_a_device_that_is_absent_or_named_twice_is_refused(folder, capsys):
    folder()
    for more, cause in (
        ("cuda:99", "cannot be used"),
        ("cpu --trainer.accelerator cpu", "Give one"),
    ):
        assert main(f"train data -o run --no-pretrained --device {more}".split()) == 2
        assert cause in capsys.readouterr().err
    assert not Path("run").exists()
