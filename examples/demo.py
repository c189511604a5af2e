"""Segment a photo that ships with scikit-image, and draw the result."""

from pathlib import Path

from PIL import Image
from skimage import data

from tcrefine.cli import main

if __name__ == "__main__":
    folder = Path("out", "demo")
    folder.mkdir(parents=True, exist_ok=True)
    Image.fromarray(data.coffee()).save(folder / "photo.png")
    print(
        "Segmenting. The first run also compiles the solver, which takes about half a minute.",
        flush=True,
    )
    status = main(
        [
            "segment",
            str(folder / "photo.png"),
            "-o",
            str(folder / "mask.png"),
            "--overlay",
            "--overwrite",
        ]
    )
    if status == 0:
        print(f"The picture is {(folder / 'mask.overlay.png').resolve()}")
    raise SystemExit(status)
