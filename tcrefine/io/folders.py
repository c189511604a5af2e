"""Finding the cases in a folder, and pairing them with their labels by name."""

import warnings
from contextlib import suppress
from pathlib import Path

from tcrefine.io.annotations.drawings import entries, holder, summary
from tcrefine.io.cases import channel_files, channel_groups, label_folders, series_files
from tcrefine.io.formats import bare_name, ending_of, format_of
from tcrefine.io.formats.nrrds import detached_data
from tcrefine.io.formats.series import is_dicom, sort_dicom
from tcrefine.io.listings import listing
from tcrefine.io.names import Index, closest, mask_words, name_key, same_file

_FLAT = 0.9  # the share of a mask's pixels, at least, that equal their neighbour
_DERIVED = (".overlay", ".probability")  # what the commands write beside a mask
_SNIFFED = 4  # files of a subfolder


class NoPartner(FileNotFoundError):
    """No file goes with this one. Where several could, the error is a plain FileNotFoundError."""


def stem(path: Path, *, channels: int | None = None, labels: Path | None = None) -> str:
    """The name of the case that `path` stands for."""
    several = len(channel_files(path, channels, labels)) > 1
    return bare_name(path).removesuffix("_0000" if several else "")


def _holds_dicom(folder: Path) -> bool:
    with suppress(OSError):
        files = [f for f in listing(folder).paths if not ending_of(f) or format_of(f).series]
        return any(map(is_dicom, sorted(files, key=lambda f: not ending_of(f))[:_SNIFFED]))
    return False


def _rasters(folder: Path, labels: Path | None = None) -> list[Path]:
    """Its images and volumes. A folder of DICOM slices is one, and so may this folder be."""
    found, dicom = [], False
    for path in listing(folder).paths:
        if path.is_dir():
            found += [path] * _holds_dicom(path)
        elif format_of(path).series:
            dicom = True
        elif ending_of(path) and not format_of(path).drawn:
            found.append(path)
    if dicom:
        stacks, singles, damaged = sort_dicom(folder)
        found += singles + series_files(folder, stacks, damaged, labels)
    return sorted(found)


def _jsons(folder: Path) -> list[Path]:
    return [
        f for f in listing(folder).paths if ending_of(f) and format_of(f).drawn and not f.is_dir()
    ]


def drawings_in(path: Path) -> list[Path]:
    """A path for each image that a JSON file labels. A damaged file is listed, to be named."""
    if not path.is_dir():
        return entries(path) if format_of(path).drawn else []
    return [e for file in _jsons(path) if not summary(file).foreign for e in entries(file)]


def _nothing_in(folder: Path) -> FileNotFoundError:
    endings = sorted(
        {path.suffix.lower() for path in listing(folder).paths if path.is_file()} - {""}
    )
    only = f", only {', '.join(endings[:5])} files of kinds that are not read here" * bool(endings)
    return FileNotFoundError(
        f"{folder} holds no images or volumes{only}. Subfolders are not searched."
    )


def files_in(path: Path, *, channels: int | None = None, labels: Path | None = None) -> list[Path]:
    """One path for each case in a folder. A file stands for itself.

    Files that end in _0000, _0001 and so on are one case if they add up to `channels`. Without
    that, they are if one mask serves them all: in `labels`, or else in the folder beside theirs.
    """
    if not path.is_dir():
        return [path]
    later = {f for files in channel_groups(path, channels, labels).values() for f in files[1:]}
    if not (found := [file for file in _rasters(path, labels) if file not in later]):
        raise _nothing_in(path)
    return found


def images_for(folder: Path, labels: Path) -> list[Path]:
    """`files_in`, and the images that COCO files place in the folders below."""
    drawn = [entry for entry in drawings_in(labels) if holder(entry) != entry]
    if not (drawn and folder.is_dir()):
        return files_in(folder, labels=labels)
    below = (f for f in folder.rglob("[!.]*") if ending_of(f) and not format_of(f).drawn)
    index, listed = Index(f for f in below if f.parent != labels), set[Path]()
    for entry in drawn:
        named = folder / entry.relative_to(holder(entry))
        if len(found := [named] if named.is_file() else closest(index.nearest(entry), entry)) > 1:
            found = [file for file in found if file.parent == folder] or found
        if len({file.parent for file in found}) > 1:
            raise FileNotFoundError(
                f"{entry.name} in {holder(entry).name} could be {found[0]} or {found[1]}. Give "
                "its folder in its file_name."
            )
        listed.update(found)
    moved = {file for file in listed if file.parent != folder}
    here = [] if moved and not _rasters(folder) else files_in(folder, labels=labels)
    names = {file.name for file in moved}
    return sorted(moved.union(f for f in here if f in listed or f.name not in names))


def source_files(
    path: Path, *, channels: int | None = None, labels: Path | None = None
) -> list[Path]:
    """The files on disk that an image or a mask is read from."""
    if path.is_dir():
        return list(filter(is_dicom, listing(path).paths))
    files = [holder(file) for file in channel_files(path, channels, labels)]
    return files + [data for file in files if (data := detached_data(file))]


def _is_drawn_on(file: Path, drawing: Path) -> bool:
    """Whether a file beside a drawing of its name is the image, and not the same labels again."""
    about = summary(holder(drawing))
    if mask_words(file) > mask_words(drawing) or about.damaged:
        return not mask_words(file)
    if not about.collection and about.images == (file.name,):
        return True
    with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
        raster = format_of(file).raster(file)
        return raster.lossy or (raster.values[1:] == raster.values[:-1]).mean() < _FLAT
    return False


def labels_in(path: Path) -> list[Path]:
    """One path for each labelled case, which `read_labels` takes."""
    if not path.is_dir():
        return entries(path) if format_of(path).drawn else [path]
    rasters = [file for file in _rasters(path) if not bare_name(file).endswith(_DERIVED)]
    drawings = drawings_in(path)
    drawn = Index(drawings)
    images = {f for f in rasters if (near := drawn.nearest(f)) and _is_drawn_on(f, near[0])}
    masks = [file for file in rasters if file not in images]
    if images:  # then the others are images too, on which nothing has been drawn
        masks = [file for file in masks if mask_words(file) or drawn.nearest(file)]
    if masks and all(summary(holder(drawing)).damaged for drawing in drawings):
        return masks  # nothing shows that such JSON was meant as labels
    masked = Index(masks)
    drawings = [
        d for d in drawings if not masked.nearest(d) and d == best_drawings(drawn.alike(d), d)[0]
    ]
    if not masks + drawings:
        raise _nothing_in(path)
    return sorted(masks + drawings)


def best_drawings(drawings: list[Path], file: Path) -> list[Path]:
    """Of several formats, a file of its own is the one that a person corrects; labelme's first."""

    def rank(drawing: Path) -> int:
        return 2 if holder(drawing) != drawing else int(drawing.suffix.lower() != ".json")

    first = min(map(rank, drawings), default=0)
    return closest([drawing for drawing in drawings if rank(drawing) == first], file)


def _labels_for(images: Path, folder: Path) -> Path | None:
    places = label_folders(images)
    for place in places:
        if _rasters(place) or drawings_in(place):
            return place
    for place in dict.fromkeys((images, folder, folder / "annotations")):
        if place.is_dir() and (files := {holder(entry) for entry in drawings_in(place)}):
            only = min(files)
            return only if len(files) == 1 and summary(only).collection else place
    # COCO's own layout keeps a file for each split above the splits.
    root, split = folder.resolve().parent, name_key(folder.resolve().name)
    split = "val" if split.startswith("val") else split
    above = [f for place in (root / "annotations", root) if place.is_dir() for f in _jsons(place)]
    above = [f for f in above if split in name_key(f.name) and summary(f).collection]
    return above[0] if len(above) == 1 else next(iter(places), None)


def labelled_folders(folder: Path) -> tuple[Path, Path]:
    """Where a data folder, or one split of it, keeps its images, and their folder or COCO file."""
    inside = {path.name.lower(): path for path in listing(folder).paths if path.is_dir()}
    images = inside.get("images") or inside.get("imagestr") or folder
    labels = _labels_for(images, folder)
    if labels is None:
        raise FileNotFoundError(
            f"{folder / ('images' if images == folder else 'masks')} is missing. Give a folder "
            "that holds images/ and masks/, or images with their labelme, COCO or GeoJSON files; "
            "or one whose train/, val/ and test/ each do."
        )
    # A COCO file's own word on where its images lie comes first.
    listed = summary(labels).images[:1] if labels.is_file() else ()
    elsewhere = any(
        "/" in name and (folder / name).is_file() and images not in (folder / name).parents
        for name in listed
    )
    return folder if elsewhere else images, labels


class Partners:
    """Finds the file in a folder that goes with another, by name, wherever only one can.

    The folder may hold images or labels. `labels` says the latter, for one that holds images too.
    `files` are its images, if those are known.
    """

    def __init__(
        self, path: Path, *, labels: bool = False, files: list[Path] | None = None
    ) -> None:
        self.path, self._askers = path, dict[Path, Index]()
        self._drawings, self._beside = drawings_in(path), dict[Path, Index]()
        rasters = files or (_rasters(path) if path.is_dir() else [path])
        self._single = rasters == [path]
        if not (rasters or self._drawings):
            raise _nothing_in(path)
        if labels and not self._single and self._drawings:
            rasters = sorted({*rasters} & {*labels_in(path)})
        self._index, self._drawn = Index(rasters), Index(self._drawings)

    def of(self, file: Path) -> Path:
        return holder(self.entry(file))

    def entry(self, file: Path) -> Path:
        """Of a COCO file, the part for that one image."""
        if self._single and self._drawings in ([], [self.path]):
            return self.path
        found = self._candidates(file)
        if not found and same_file(self.path / file.name, file) and not self._drawings:
            return file
        if not found:
            self._check_unread(file)
        if len(found) != 1:
            shown = (str(f.relative_to(self.path)) if holder(f) != f else f.name for f in found)
            raise (FileNotFoundError if found else NoPartner)(
                f"{self.path} has {' and '.join(shown) or 'no file'} for {bare_name(file)!r}; it "
                "needs exactly one, with that name or with an ending such as _mask."
            )
        if name_key(bare_name(found[0])) != name_key(bare_name(file)) and file.exists():
            self._check_rivals(file, found[0])
        return found[0]

    def _candidates(self, file: Path) -> list[Path]:
        """Rasters come before drawings, which may be no more than their exported contours."""
        found = [] if self._single else self._index.nearest(file)
        if len({other.parent for other in found}) > 1:
            found = closest(found, file)
        if found and not (self._drawn.nearest(file) and self._is_twin(found[0], file)):
            return found
        if found := self._drawn.nearest(file):
            return best_drawings(found, file)
        if file.parent not in self._beside:
            paired = not format_of(file).drawn and file.exists()
            paired = paired and self.path in label_folders(file.parent)
            self._beside[file.parent] = Index(drawings_in(file.parent) if paired else [])
        return best_drawings(self._beside[file.parent].nearest(file), file)

    def _is_twin(self, other: Path, file: Path) -> bool:
        """Whether both are images of this folder, as a.png and a.jpg may be."""
        here = same_file(self.path / file.name, file) and not format_of(file).drawn
        return here and mask_words(other) <= mask_words(file)

    def _check_unread(self, file: Path) -> None:
        """Raise the error of a JSON file that may have been meant for this one."""
        if self._single or any(not summary(holder(d)).damaged for d in self._drawings):
            return
        if not self._index.files or same_file(self.path / file.name, file):
            for damaged in self._drawings:
                format_of(damaged).raster(damaged)

    def _check_rivals(self, file: Path, partner: Path) -> None:
        if file.parent not in self._askers:
            drawn = format_of(file).drawn
            self._askers[file.parent] = Index((drawings_in if drawn else _rasters)(file.parent))
        askers = self._askers[file.parent]
        for rival in askers.nearest(partner):
            if name_key(bare_name(rival)) != name_key(bare_name(file)):
                raise FileNotFoundError(
                    f"{partner} could go with {file.name} or with {rival.name}. Give each a "
                    "partner of exactly its own name."
                )

    def askers_in(self, path: Path) -> list[Path]:
        """The cases of `path`; if it is this same folder, without the files named as its masks."""
        files = images_for(path, self.path)
        if not (path.is_dir() and self.path.is_dir() and path.samefile(self.path)):
            return files
        every = Index(files)
        return [f for f in files if all(mask_words(f) <= mask_words(o) for o in every.nearest(f))]
