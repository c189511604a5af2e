"""Finding the cases in a folder, and pairing them with their labels by name."""

import warnings
from pathlib import Path

from tcrefine.io.cases import channel_files, channel_groups, label_folders, listing
from tcrefine.io.formats import bare_name, ending_of
from tcrefine.io.names import Index, mask_words, same_file
from tcrefine.io.names import name_key as name_key


class NoPartner(FileNotFoundError):
    """No file goes with this one. Where several could, the error is a plain FileNotFoundError."""


def is_volume(path: Path) -> bool:
    return path.name.lower().endswith((".nii.gz", ".nii"))


def stem(path: Path, *, channels: int | None = None, labels: Path | None = None) -> str:
    """The name of the case that `path` stands for."""
    several = len(channel_files(path, channels, labels)) > 1
    return bare_name(path).removesuffix("_0000" if several else "")


def _files(folder: Path) -> list[Path]:
    files = (folder / name for name in listing(folder)[1])
    return [file for file in files if ending_of(file) and not file.is_dir()]


def _some(found: list[Path], folder: Path) -> list[Path]:
    if not found:
        raise FileNotFoundError(
            f"{folder} holds no images or volumes. Subfolders are not searched."
        )
    return found


def files_in(path: Path, *, channels: int | None = None, labels: Path | None = None) -> list[Path]:
    """One path for each case in a folder. A file stands for itself.

    Files that end in _0000, _0001 and so on are one case if they add up to `channels`. Without
    that, they are if one mask serves them all: in `labels`, or else in the folder beside theirs.
    """
    if not path.is_dir():
        return [path]
    later = {
        file for files in channel_groups(path, channels, labels).values() for file in files[1:]
    }
    return _some([file for file in _files(path) if file not in later], path)


def labels_in(path: Path) -> list[Path]:
    """One path for each labelled case, which `read_labels` takes."""
    return _some(_files(path), path) if path.is_dir() else [path]


def labelled_folders(folder: Path) -> tuple[Path, Path]:
    """Where a data folder, or one split of it, keeps its images and its labels."""
    inside = {name.lower(): folder / name for name in listing(folder)[1]}
    images = inside.get("images") or inside.get("imagestr") or folder / "images"
    if not images.is_dir() or not (places := label_folders(images)):
        raise FileNotFoundError(
            f"{folder / 'masks' if images.is_dir() else images} is missing. Give a folder that "
            "holds images/ and masks/, or one whose train/, val/ and test/ each do."
        )
    return images, places[0]


class Partners:
    """Finds the file in a folder that goes with another, by name, wherever only one can."""

    def __init__(self, path: Path) -> None:
        self.path, self._index = path, Index(labels_in(path))
        self._askers: dict[Path, Index] = {}

    def of(self, file: Path) -> Path:
        if not self.path.is_dir():
            return self.path
        found = self._index.nearest(file)
        if not found and same_file(self.path / file.name, file):
            return file
        if len(found) != 1:
            problem = " and ".join(other.name for other in found) or "no file"
            raise (FileNotFoundError if found else NoPartner)(
                f"{self.path} has {problem} for {bare_name(file)!r}; it needs exactly one, with "
                "that name or with an ending such as _mask."
            )
        if name_key(bare_name(found[0])) != name_key(bare_name(file)) and file.exists():
            self._check_rivals(file, found[0])
        return found[0]

    def _check_rivals(self, file: Path, partner: Path) -> None:
        if file.parent not in self._askers:
            self._askers[file.parent] = Index(_files(file.parent))
        askers = self._askers[file.parent]
        for rival in askers.nearest(partner):
            if name_key(bare_name(rival)) != name_key(bare_name(file)):
                raise FileNotFoundError(
                    f"{partner} could go with {file.name} or with {rival.name}. Give each a "
                    "partner of exactly its own name."
                )
        for number in "12":
            for extra in self._index.files.get((1, f"{name_key(bare_name(partner))}_{number}"), ()):
                if all(same_file(other, partner) for other in askers.nearest(extra)):
                    warnings.warn(
                        f"{extra.name} is not used. Join it into {partner.name} if it belongs.",
                        stacklevel=3,
                    )

    def askers_in(self, path: Path) -> list[Path]:
        """The cases of `path`; if it is this same folder, without the files named as its masks."""
        files = files_in(path, labels=self.path)
        if not (path.is_dir() and self.path.is_dir() and path.samefile(self.path)):
            return files
        return [
            file
            for file in files
            if all(mask_words(file) <= mask_words(other) for other in self._index.nearest(file))
        ]
