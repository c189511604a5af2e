"""Bringing a run folder of format 1 or 2 to the present format, once, when it is opened."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from tcrefine.data.choices import shape_of, spacing_for
from tcrefine.data.inventory import Inventory
from tcrefine.data.plan import FAST_ENCODER
from tcrefine.networks.preparation import Preparation
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.folders import CRF, FORMAT, TUNING, read_json, write_json

AXIAL = 2  # both formats cut every scan across this axis
# `tuning.json` listed the values of the post-processing in this order.
_LISTED = (
    "smoothing", "threshold", "min_piece", "relative_evidence", "evidence", "seed_level",
    "flood", "flood_blur",
)  # fmt: skip


def is_older(record: dict[str, Any]) -> bool:
    return "command" in record and record.get("format", 1) < FORMAT


def kept_choices(
    record: dict[str, Any], data: Inventory, start: TCSegmenter | None
) -> dict[str, Any]:
    """What the plan chose then, which today's might choose otherwise."""
    kept = {"steps": record["steps"], "size": record["size"], "axis": AXIAL}
    kept |= {"nested": {}, "any_shape": True, "recipe": {"muon": False}}  # as its resume point has
    if "format" in record:
        return kept if start else kept | {"encoder": record["encoder"].replace(",", "+")}
    # Format 1 squeezed pictures to a square, and took scans whole at up to twice that size.
    size, given = record["size"], start.preparation if start else Preparation()
    if spacing := spacing_for(data.facts_in("train")):
        longest = max(shape_of([*data.facts.values()], None))
        spacing = given.spacing or spacing * max(1, longest / (2 * size))
    preparation = Preparation(
        size=None if spacing else size,
        spacing=spacing,
        three_planes=bool(spacing and given.three_planes),
    )
    kept |= {"preparation": asdict(preparation), "tile": size if spacing else None}
    return kept if start else kept | {"encoder": FAST_ENCODER}


def upgraded(
    record: dict[str, Any], now: dict[str, Any], start: TCSegmenter | None
) -> dict[str, Any]:
    """The record in the present format. What it did not note is taken to be as it is `now`."""
    added: dict[str, Any]
    if "format" in record:
        added = {key: now[key] for key in ("start_settings", "start_outputs") if key in now}
        # A model to start from now spells out its encoders, and they are joined by + alone.
        added["encoder"] = now["encoder"] if start else record["encoder"].replace(",", "+")
        # A run that also had unlabelled images goes on with its labels alone.
        record = {key: value for key, value in record.items() if key != "unlabelled"}
        return record | added | {"format": FORMAT, "kept": now["kept"]}
    added = {key: value for key, value in now.items() if key != "colour_head"}  # it had none
    added |= {"instances": False} | ({} if start else {"encoder": FAST_ENCODER})
    weights = (float(p.detach().float().abs().sum()) for p in start.parameters()) if start else ()
    same_start = start is not None and round(sum(weights)) == record["start"]
    return added | record | ({"start": now["start"]} if same_start else {})


def upgrade_files(folder: Path) -> None:
    """It may be repeated, since the record is rewritten only after it."""
    for path in folder.rglob(TUNING):
        stored = read_json(path)
        lists = {name: values for name, values in stored.items() if isinstance(values, list)}
        named = {name: dict(zip(_LISTED, values, strict=False)) for name, values in lists.items()}
        write_json(path, stored | named)
    if (shared := folder / CRF).exists():  # format 1 tuned DenseCRF once for all seeds
        for seed in folder.glob("seed-*"):
            write_json(seed / CRF, read_json(shared))
