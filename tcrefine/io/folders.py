"""Finding files in folders, and pairing them by name."""

import re
import unicodedata
import warnings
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
# Words that tell a file's role, and not which case it is.
_MASK_WORDS = (
    "(?:cp_|bin(?:ary)?_?)?mask|msk|seg|segm|segmentation|segmented|label(?:id|trainid|map)?|lbl|"
    "gt(?:fine)?|ground[-_ ]?truth|truth|anno?|annot|annotation|manual1?|1stho|instance|lesion|"
    "roi|target|matte|alpha|pred|predicted|prediction|refined|scribble"
)
_IMAGE_WORDS = "image|img|im|leftimg8bit|raw|rgb|sat|scan|vol|volume|input|ome|jpe?g|png|tiff?"
_MASK_ROLE, _ROLE = (
    re.compile(rf"(?<![^\W\d_])(?:{words})s?(?![^\W\d_])")  # with no letter on either side
    for words in (_MASK_WORDS, f"{_MASK_WORDS}|{_IMAGE_WORDS}")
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


def _names(file: Path) -> tuple[str, ...]:
    """Its name, ever more loosely: in any case, without its role, without nnU-Net's channel."""
    folded = name_key(stem(file))
    core = "_".join(re.findall(r"[^-_. ]+", _ROLE.sub("_", folded)))
    return stem(file), folded, core, core.removesuffix("_0000")


class _Index:
    def __init__(self, files: list[Path]) -> None:
        self.files = defaultdict[tuple[int, str], list[Path]](list)
        for file in files:
            for key in enumerate(_names(file)):
                self.files[key].append(file)

    def nearest(self, file: Path) -> list[Path]:
        """The other files whose names are most like this one's. They may share its folder."""
        for key in enumerate(_names(file)):
            if found := [other for other in self.files.get(key, ()) if not _same(other, file)]:
                return found
        return []


def _same(first: Path, second: Path) -> bool:
    return first.name == second.name and first.parent.resolve() == second.parent.resolve()


class Partners:
    """Finds the file in a folder that goes with another, by name, wherever only one can."""

    def __init__(self, path: Path) -> None:
        self.path, self._index = path, _Index(files_in(path))
        self._askers: dict[Path, _Index] = {}

    def of(self, file: Path) -> Path:
        if not self.path.is_dir():
            return self.path
        found = self._index.nearest(file)
        if not found and _same(self.path / file.name, file):
            return file
        if len(found) != 1:
            problem = " and ".join(other.name for other in found) or "no file"
            raise FileNotFoundError(
                f"{self.path} has {problem} for {stem(file)!r}; it needs exactly one, with that "
                "name or with an ending such as _mask."
            )
        if name_key(stem(found[0])) != name_key(stem(file)) and file.exists():
            self._check_rivals(file, found[0])
        return found[0]

    def _check_rivals(self, file: Path, partner: Path) -> None:
        if file.parent not in self._askers:
            self._askers[file.parent] = _Index(files_in(file.parent))
        askers = self._askers[file.parent]
        for rival in askers.nearest(partner):
            if name_key(stem(rival)) != name_key(stem(file)):
                raise FileNotFoundError(
                    f"{partner} could go with {file.name} or with {rival.name}. Give each a "
                    "partner of exactly its own name."
                )
        for number in "12":
            for extra in self._index.files.get((1, f"{name_key(stem(partner))}_{number}"), ()):
                if all(_same(other, partner) for other in askers.nearest(extra)):
                    warnings.warn(
                        f"{extra.name} is not used. Join it into {partner.name} if it belongs.",
                        stacklevel=3,
                    )

    def askers_in(self, path: Path) -> list[Path]:
        """The files of `path`; if it is this same folder, without those named as its masks."""
        files = files_in(path)
        if not (path.is_dir() and self.path.is_dir() and path.samefile(self.path)):
            return files

        def marks(file: Path) -> int:
            return len(_MASK_ROLE.findall(name_key(stem(file))))

        return [f for f in files if all(marks(f) <= marks(o) for o in self._index.nearest(f))]
