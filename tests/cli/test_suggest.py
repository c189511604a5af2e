import csv
import shutil
from pathlib import Path

import numpy as np

from tcrefine.cli import main
from tcrefine.data.suggesting import typical
from tests.data.files import save, spot


def test_each_cluster_gives_its_middle_and_labelled_ones_give_none():
    corners, steps = 9 * np.eye(4), np.array([-1, -0.4, 0, 0.4, 1])[:, None] * np.ones(4) / 4
    pool = [corner + step for corner in corners for step in steps]
    assert typical(pool, [], 4) == dict.fromkeys([2, 7, 12, 17], 5)
    assert {*typical(pool, [corners[0], corners[2]], 2)} == {7, 17}


def test_the_command_covers_each_kind_of_image_and_passes_over_a_bad_one(
    tmp_path, monkeypatch, capsys, tiny_encoders
):
    monkeypatch.chdir(tmp_path)
    draw = np.random.default_rng(0)
    for kind, colour in zip("rgb", 200 * np.eye(3), strict=True):
        for n in range(3):
            save(f"pool/{kind}{n}", np.uint8(colour + draw.uniform(0, 20, (48, 48, 3))))
    Path("pool/bad.png").write_text("broken")

    def kinds(more):
        assert main(f"suggest pool -o next.csv --encoder {tiny_encoders[0]} {more}".split()) == 1
        with Path("next.csv").open() as table:
            return sorted(row["file"][0] for row in csv.DictReader(table))

    assert kinds("-n 3") == ["b", "g", "r"]
    assert "bad.png" in capsys.readouterr().err
    save("data/masks/g0", spot(0))
    Path("data/images").mkdir()
    shutil.copy("pool/g0.tif", "data/images")
    assert kinds("-n 2 --labelled data --overwrite") == ["b", "r"]
    for more, cause in (("-n 2", "exists"), ("-n 9 --labelled data --overwrite", "only 8")):
        assert main(f"suggest pool -o next.csv --encoder {tiny_encoders[0]} {more}".split()) == 2
        assert cause in capsys.readouterr().err
