"""Segment a photo that ships with scikit-image, and draw the result."""

from pathlib import Path

from PIL import Image
from skimage import data

from tcrefine.cli import main

if __name__ == "__main__":
    folder = Path("out", "demo").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    photo, mask = folder / "photo.png", folder / "mask.png"
    Image.fromarray(data.astronaut()).save(photo)
    print("Segmenting. The first run also compiles the solver, for half a minute.", flush=True)
    status = main(["segment", str(photo), "-o", str(mask), "--overlay", "--overwrite"])
    if status == 0:
        print(f"The picture is {folder / 'mask.overlay.png'}")
    raise SystemExit(status)
