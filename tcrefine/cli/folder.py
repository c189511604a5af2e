"""An output folder, in which each result's files are replaced together or not at all."""

import os
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from tcrefine._files import clear_partials, scratch_in
from tcrefine.cli.receipts import MASK, STORE, Kinds, Origin, Receipt, sha256
from tcrefine.io.annotations.drawings import holder
from tcrefine.io.formats import WRITTEN, bare_name
from tcrefine.io.readers import read_labels

Writer = Callable[[Path], None]
# From a kind, its setting and the mask's path, to that kind's files and how each is written.
Render = Callable[[str, object, Path], Mapping[Path, Writer]]

# Format 1 had no receipts. These are the names that its files had, by kind.
_FORMAT_1 = {
    "overlay": ["{stem}.overlay.png"],
    "measures": ["{stem}.measures.csv"],
    "probability": [f"{{stem}}.probability{end}" for end in (".tif", ".nii.gz", ".nrrd")],
    "coco": ["{stem}.coco.json"],
    "geojson": ["{stem}.geojson"],
    "svg": ["{stem}.svg"],
    "labelme": ["{stem}.json"],
    "review": [STORE + "/{name}.review"],
    "coco-folder": [STORE + "/{name}.coco"],
}
_ANYBODYS = ("geojson", "svg", "labelme")  # other tools give their files these names too


def identity(path: Path) -> object:
    """Equal for two names of one file, links included."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None


def identities(paths: Iterable[Path]) -> set[object]:
    return {identity(holder(path)) for path in paths} - {None}


def _holds_the_same(kept: Path, new: Path) -> bool:
    with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
        return new.read_bytes() == kept.read_bytes() or np.array_equal(
            read_labels(new).values, read_labels(kept).values
        )
    return False


def _refuse_other_origin(receipt: Receipt, origin: Origin) -> None:
    if receipt.origin not in (None, origin):
        assert receipt.origin is not None
        raise FileExistsError(
            f"{receipt.mask} was made {origin.change_from(receipt.origin)}. Pass --overwrite to "
            "replace it, or choose another -o."
        )


class OutputFolder:
    def __init__(self, path: Path, inputs: Iterable[Path], *, overwrite: bool) -> None:
        self.path, self.overwrite, self._inputs = path, overwrite, identities(inputs)
        self.written: set[str] = set()  # the kinds that this run has written
        self._lock = FileLock(path / STORE / "lock")

    @contextmanager
    def locked(self, seconds: float) -> Iterator[None]:
        """The system lets go of the lock when its process ends, however that happens."""
        (store := self.path / STORE).mkdir(parents=True, exist_ok=True)
        outermost = not self._lock.is_locked
        try:
            lock = self._lock.acquire(timeout=seconds)
        except Timeout:
            raise FileExistsError(
                f"Another run is writing to {self.path}. Wait for it, or choose another -o."
            ) from None
        with lock:
            clear_partials(store)
            try:
                yield
            finally:
                if outermost and {path.name for path in store.iterdir()} <= {"lock"}:
                    shutil.rmtree(store, ignore_errors=True)  # a refused run leaves no trace

    def is_for_outputs(self) -> bool:
        """Whether it holds results, or at least no input."""
        holds_inputs = self._inputs & identities(self.path.iterdir())
        return any((self.path / STORE).glob("*.*")) or not holds_inputs

    def check(self, target: Path) -> None:
        if identity(target) in self._inputs:
            raise ValueError(f"{target} is an input, and is never overwritten. Choose another -o.")

    def receipts(self, stem: str) -> list[Receipt]:
        """Those of every mask of this name. Its ending is known only once its input is decoded."""
        found = (Receipt.of(self.path / (stem + ending)) for ending in (*WRITTEN, ".csv"))
        return [receipt for receipt in found if receipt]

    def is_done(self, receipt: Receipt, origin: Origin, kinds: Kinds) -> bool:
        """Whether nothing is left to write. A result of another origin is refused."""
        if self.overwrite or not receipt.mask.exists():
            return False
        _refuse_other_origin(receipt, origin)
        if not all(receipt.has(kind, setting) for kind, setting in kinds.items()):
            return False
        if len(receipt.kinds) > 1 and receipt.changed(MASK):
            warnings.warn(
                f"{receipt.mask.name} was edited, so its other files describe the result before "
                "that. `tcrefine measure` measures it as it is.",
                stacklevel=1,
            )
        return True

    def _unrecorded(self, mask: Path, asked: Kinds) -> Receipt:
        """Files with no receipt may be anybody's, so only --overwrite makes them ours."""
        files = {}
        for kind, patterns in {MASK: ["{name}"], **_FORMAT_1}.items():
            names = (pattern.format(stem=bare_name(mask), name=mask.name) for pattern in patterns)
            ours = self.overwrite and kind not in _ANYBODYS
            paths = {n: self.path / n for n in names if identity(self.path / n) not in self._inputs}
            if seals := {n: sha256(p) if ours else "" for n, p in paths.items() if p.is_file()}:
                files[kind] = seals
        return Receipt(mask, None, {kind: asked.get(kind) for kind in files}, files)

    def store(
        self, mask: Path, origin: Origin, kinds: Kinds, render: Render, earlier: Receipt | None
    ) -> bool:
        """Write a result, or add to it what it lacks. Returns whether a file was written.

        `earlier` is a result of the same input, whose mask may have had another ending.
        """
        self.check(mask)
        with self.locked(60), scratch_in(self.path / STORE) as scratch:
            old = Receipt.of(mask) or (None if mask.exists() else earlier)
            old = old or self._unrecorded(mask, kinds)
            adding = mask.exists() and not self.overwrite
            if adding:
                _refuse_other_origin(old, origin)
                wanted = {k: s for k, s in kinds.items() if k == MASK or not old.has(k, s)}
            else:  # what described the old result is made again, unless a person has changed it
                wanted = {k: s for k, s in old.kinds.items() if not old.changed(k)} | dict(kinds)
            files = {kind: render(kind, setting, mask) for kind, setting in wanted.items()}
            if not self.overwrite:
                self._refuse_others_files(files, old)
            for writers in files.values():
                for path, write in writers.items():
                    self.check(path)
                    write(scratch / path.name)
            seals = {
                kind: {p.relative_to(self.path).as_posix(): sha256(scratch / p.name) for p in paths}
                for kind, paths in files.items()
            }
            new = Receipt(mask, origin, wanted, seals)
            if adding:
                return self._add(old, new, scratch)
            self._replace(old, new, scratch)
            return True

    def _refuse_others_files(self, files: Mapping[str, Iterable[Path]], old: Receipt) -> None:
        for kind, paths in files.items():
            ours = old.paths(kind).keys() - old.changed(kind)
            for path in paths:
                if kind != MASK and path.parent == self.path and path.exists() and path not in ours:
                    raise FileExistsError(
                        f"{path} was changed or written by someone else. Move it away, or pass "
                        "--overwrite to replace it."
                    )

    def _move_in(self, new: Receipt, scratch: Path) -> None:
        """The mask comes last, so that after a crash it is there only if the rest are."""
        for kind in sorted(new.files, key=lambda kind: kind == MASK):
            for path in new.paths(kind):
                os.replace(scratch / path.name, path)
        self.written.update(new.kinds)

    def _replace(self, old: Receipt, new: Receipt, scratch: Path) -> None:
        replaced = {path for kind in new.files for path in new.paths(kind)}
        for kind in sorted(old.files, key=lambda kind: kind != MASK):
            changed = old.changed(kind)
            for path in old.paths(kind):
                if path not in changed or path in replaced:
                    self.check(path)
                    path.unlink(missing_ok=True)
                elif kind not in new.kinds:
                    note = f"{path} may be a person's work, so it is kept. It is not this result."
                    warnings.warn(note, stacklevel=1)
        old.forget()
        new.save()
        self._move_in(new, scratch)

    def _add(self, old: Receipt, new: Receipt, scratch: Path) -> bool:
        """Further files go beside a mask only if they describe it."""
        added = {kind: files for kind, files in new.files.items() if kind != MASK}
        if not _holds_the_same(new.mask, scratch / new.mask.name):
            cause = f"{new.mask} is not this result: it was edited, or made in another way."
            if added:
                raise FileExistsError(f"{cause} Pass --overwrite to redo it with all its files.")
            warnings.warn(f"{cause} It is kept, unless you pass --overwrite.", stacklevel=1)
            return False
        self._move_in(replace(new, files=added), scratch)
        files = old.files | added | {MASK: {new.mask.name: sha256(new.mask)}}
        replace(new, kinds=old.kinds | new.kinds, files=files).save()
        return bool(added)
