"""`suggest`: which images of a folder to label next."""

from argparse import Namespace
from pathlib import Path

from tcrefine._console import say
from tcrefine._files import write_text
from tcrefine._types import Floats
from tcrefine.cli.batch import for_each
from tcrefine.data.facts import digest
from tcrefine.data.inventory import labelled_images
from tcrefine.data.pairs import data_folder
from tcrefine.data.suggesting import embedding, typical
from tcrefine.io.folders import files_in
from tcrefine.io.readers import read
from tcrefine.io.tables import as_csv
from tcrefine.networks.devices import choose_device
from tcrefine.networks.frozen import family_of
from tcrefine.networks.hub import fetch, frozen_names


def _pool(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is no folder. Give the one that holds your images.")
    return files_in(folder / "images" if (folder / "images").is_dir() else folder)


def run_suggest(arguments: Namespace) -> int:
    out, count, names = arguments.out, arguments.n, frozen_names(arguments.encoder)
    if out.suffix.lower() != ".csv" or out.is_dir():
        raise ValueError(f"-o names the table. End it in .csv, unlike {out}.")
    if out.exists() and not arguments.overwrite:
        raise FileExistsError(f"{out} exists. Pass --overwrite to replace it.")
    if len(names) != 1:
        raise ValueError("--encoder names one frozen encoder, such as dinov2-small, or its folder.")
    files = _pool(arguments.folder)
    labelled = labelled_images(data_folder(arguments.labelled)) if arguments.labelled else []
    source = fetch(names[0])
    encoder = family_of(source.name, source.config)(source).to(choose_device(arguments.device))
    found: dict[str, tuple[Path, Floats]] = {}  # by content, so that no copy is suggested

    def embed(file: Path) -> None:
        if (key := digest((record := read(file)).values)) not in found:
            found[key] = file, embedding(encoder, record)

    failures = for_each(labelled, embed)
    known = len(found)
    failures |= for_each(files, embed)
    paths, points = [path for path, _ in found.values()], [point for _, point in found.values()]
    if count > len(found) - known:
        raise ValueError(
            f"-n is {count}, but only {len(found) - known} different image(s) have no label. "
            "Lower it, or label them all."
        )
    chosen = typical(points[known:], points[:known], count)
    rows = [{"file": paths[known + n].name, "stands_for": size} for n, size in chosen.items()]
    write_text(out, as_csv(rows), overwrite=arguments.overwrite)
    say(f"{len(rows)} to label in {out}" + (f"; {len(failures)} failed" if failures else ""))
    return int(bool(failures))
