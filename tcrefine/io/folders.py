"""Finding files in folders, and pairing them by name."""

import unicodedata
from collections import defaultdict
from pathlib import Path

_VOLUMES = (".nii.gz", ".nii")
_IMAGES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".jfif",
    ".tif",
    ".tiff",
    ".bmp",
    ".webp",
    ".gif",
    ".pgm",
    ".ppm",
    ".npy",
)


def is_volume(path: Path) -> bool:
    return path.name.lower().endswith(_VOLUMES)


def stem(path: Path) -> str:
    return path.name[: -len(".nii.gz")] if path.name.lower().endswith(".nii.gz") else path.stem


def name_key(name: str) -> str:
    """Equal for names that some file system takes to be the same."""
    return unicodedata.normalize("NFC", name).casefold()


def files_in(path: Path) -> list[Path]:
    """A folder's images and volumes, without hidden files. A file stands for itself."""
    if not path.is_dir():
        return [path]
    found = [
        file
        for file in sorted(path.iterdir())
        if file.name.lower().endswith(_IMAGES + _VOLUMES)
        and not file.name.startswith(".")
        and not file.is_dir()
    ]
    if not found:
        raise FileNotFoundError(f"{path} holds no images or volumes. Subfolders are not searched.")
    return found


class Partners:
    """Finds the file in a folder that has another's name, whatever their extensions."""

    def __init__(self, path: Path) -> None:
        self.path, self.by_name = path, defaultdict[str, list[Path]](list)
        for file in files_in(path):
            self.by_name[name_key(stem(file))].append(file)

    def of(self, file: Path) -> Path:
        if not self.path.is_dir():
            return self.path
        found = self.by_name.get(name_key(stem(file)), [])
        found = [f for f in found if stem(f) == stem(file)] or found
        found = [f for f in found if f != file] or found  # images and masks may share a folder
        if len(found) != 1:
            problem = f"{len(found)} files" if found else "no file"
            raise FileNotFoundError(
                f"{self.path} has {problem} named {stem(file)!r}; it needs exactly one."
            )
        return found[0]
