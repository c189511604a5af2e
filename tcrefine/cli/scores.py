"""What `evaluate` works out for each case, and how it sums the cases up."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tcrefine._types import Array
from tcrefine.cli.messages import printable
from tcrefine.data.comparison import Comparison
from tcrefine.io.records import Mask
from tcrefine.metrics.instances import instance_scores, renumbered, untouched_pieces
from tcrefine.metrics.paired import difference, losing_share
from tcrefine.metrics.pixels import class_dice, dice, known_part, label_scores
from tcrefine.metrics.shapes import case_scores, shape_scores, volume_scores

Row = dict[str, Any]

_BY_ROW = {
    "dice": "Dice",
    "iou": "IoU",
    "boundary_f": "boundary F",
    "hd95": "HD95 (px)",
    "area_error": "area error",
    "right_topology": "right topology",
}
_BY_CASE = {
    "dice_3d": "Dice in 3D",
    "volume_error": "volume error",
    "right_topology_3d": "right in 3D",
    "ap50": "AP at 0.5",
    "ap": "AP 0.5-0.9",
}
_LISTED = 40  # classes; of more, the worst are listed, and the table has no column for each


@dataclass(frozen=True)
class Scored:
    rows: list[Row]  # of the image, of each labelled slice, or of a volume that has none
    whole: Row  # of the image or volume
    classes: dict[str, float]  # the Dice of each, in 3D for a volume
    foreground: float  # Dice, whatever the labels
    labelled: bool
    found: int  # pixels


def _row(predicted: Array, labels: Array, tolerance: float, objects: bool) -> Row:
    """Matched objects are scored one by one, and their shapes all together."""
    if not objects:
        return case_scores(predicted, labels, tolerance=tolerance)
    shapes = shape_scores(predicted.clip(max=1), labels.clip(max=1))
    return label_scores(predicted, labels, tolerance)._asdict() | shapes._asdict()


def scored(mask: Mask, label: Mask, how: Comparison, tolerance: float | None) -> Scored:
    predicted, labels = how.maps(mask, label)
    known = known_part(predicted, labels)
    if objects := how.way == "instances":
        whole, predicted = instance_scores(predicted, labels)._asdict(), renumbered(known, labels)
    else:
        whole = {
            "misses": untouched_pieces(labels, known),
            "false_finds": untouched_pieces(known, labels),
        }
    each = class_dice(predicted, labels)
    if labels.ndim == 3:
        stray = (known > 0).any((0, 1)) & ~(labels > 0).any((0, 1))
        whole |= volume_scores(*(m.clip(max=1) if objects else m for m in (predicted, labels)))
        whole |= {
            "dice_3d": np.mean([*each.values()] or [1]).item(),
            "false_slices": int(stray.sum()),
        }
        assert label.record is not None
        drawn = sorted(
            np.flatnonzero((labels > 0).any((0, 1))).tolist(), key=label.record.slice_number
        )
        reach = 1 if tolerance is None else tolerance
        rows = [
            {"slice": label.record.slice_number(z)}
            | _row(predicted[:, :, z], labels[:, :, z], reach, objects)
            for z in drawn
        ]
    else:
        rows = [_row(predicted, labels, 2 if tolerance is None else tolerance, objects)]
    return Scored(
        rows or [{"slice": "", **label_scores(predicted, labels)._asdict()}],
        whole,
        {how.name_of(c): score for c, score in each.items()} if how.way == "classes" else {},
        dice(known > 0, labels > 0),
        bool((labels > 0).any()),
        int(np.count_nonzero(known)),
    )


@dataclass(frozen=True)
class ScoredCase:
    name: str
    ours: Scored
    baseline: Scored | None
    seconds: float | None  # for each image or slice

    def _beside(self, own: Row, other: Row) -> Row:
        return own | {f"baseline_{key}": value for key, value in other.items() if key != "slice"}

    @property
    def rows(self) -> list[Row]:
        others = self.baseline.rows if self.baseline else [{}] * len(self.ours.rows)
        return [self._beside(*pair) for pair in zip(self.ours.rows, others, strict=True)]

    @property
    def whole(self) -> Row:
        return self._beside(self.ours.whole, self.baseline.whole if self.baseline else {})

    @property
    def is_blank(self) -> bool:
        """With nothing to find and nothing found, its perfect scores would only lift the means."""
        return not (self.ours.labelled or self.ours.found)


def _by_class(cases: Sequence[ScoredCase]) -> dict[str, list[float]]:
    scores = defaultdict[str, list[float]](list)
    for case in cases:
        for name, score in case.ours.classes.items():
            scores[name].append(score)
    return scores if len(scores) > 1 else {}


def table(cases: Sequence[ScoredCase]) -> list[Row]:
    """What holds for a whole volume is repeated in each of its rows."""
    classes = [] if len(classes := list(_by_class(cases))) > _LISTED else classes
    return [
        {"name": case.name, **row}
        | ({} if case.seconds is None else {"seconds": case.seconds})
        | case.whole
        | {f"dice of {name}": case.ours.classes.get(name) for name in classes}
        for case in cases
        for row in case.rows
    ]


def _mean(values: Sequence[float], files: Sequence[int], form: str) -> str:
    """The slices of one volume count as one sample in the error."""
    mean, error, *_ = difference(np.array([values], float), np.array(files))
    return f"{mean:{form}}" + (f" ± {error:.4f}" if np.isfinite(error) else "")


def _metric(
    key: str, title: str, rows: list[tuple[int, Row]], baseline: str | None
) -> Iterator[str]:
    if held := [(file, row) for file, row in rows if key in row]:
        files, own = [file for file, _ in held], [row[key] for _, row in held]
        line = f"{title:<15}{_mean(own, files, '8.4f')}"
        if baseline:
            changes = [row[key] - row[f"baseline_{key}"] for _, row in held]
            line += f"   {_mean(changes, files, '+.4f')} over {baseline}"
        yield line


def _means(cases: Sequence[ScoredCase], baseline: str | None) -> Iterator[str]:
    rows = [(n, row) for n, case in enumerate(cases) for row in case.rows]
    slices = sum(row.get("slice", "") != "" for _, row in rows)
    empty = sum(row.get("slice") == "" for _, row in rows)
    counts = {
        "images": len(rows) - slices - empty,
        "labelled slices": slices,
        "volumes with an empty label": empty,
    }
    yield f"{' and '.join(f'{n} {what}' for what, n in counts.items() if n)}; mean ± standard error"
    for key, title in _BY_ROW.items():
        yield from _metric(key, title, rows, baseline)
    for key, title in _BY_CASE.items():
        yield from _metric(key, title, [(n, c.whole) for n, c in enumerate(cases)], baseline)
    if baseline:
        share = losing_share([row["dice"] - row["baseline_dice"] for _, row in rows])
        yield f"{share:.1%} lose over 2 Dice points"


def _counts(
    cases: Sequence[ScoredCase], counted: Sequence[ScoredCase], failed: int
) -> Iterator[str]:
    misses, false = (sum(c.whole[key] for c in cases) for key in ("misses", "false_finds"))
    yield f"{misses} objects missed, {false} false finds"
    if empty := [case for case in cases if not case.ours.labelled]:
        wrong = [case for case in empty if case.ours.found]
        yield (
            f"{len(empty)} empty labels: {len(wrong)} with false finds "
            f"({sum(c.whole['false_finds'] for c in wrong)} objects, "
            f"{sum(c.ours.found for c in wrong)} pixels), {len(empty) - len(wrong)} rightly empty"
            + " and left out of the means"
            * (len(counted) < len(cases))
        )
    if failed:
        total = sum(np.mean([row["dice"] for row in case.rows]) for case in counted)
        yield (
            f"{failed} of {failed + len(cases)} files failed and are left out; with each as 0, "
            f"Dice is {total / (failed + len(counted)):.4f} a file"
        )


def report(cases: Sequence[ScoredCase], how: Comparison, baseline: str | None, failed: int) -> str:
    counted = [case for case in cases if not case.is_blank] or cases
    lines = [*_means(counted, baseline), *_counts(cases, counted, failed)]
    worst = sorted(_by_class(cases).items(), key=lambda item: np.mean(item[1]))[:_LISTED]
    in_3d = " in 3D" * all("dice_3d" in case.whole for case in cases)
    lines += [f"class {name}: Dice {np.mean(s):.4f}{in_3d}, in {len(s)} files" for name, s in worst]
    for case in cases:
        if "dice_3d" in (whole := case.whole):
            slices = np.mean([row["dice"] for row in case.rows])
            line = f"{case.name}: Dice " + f"{slices:.4f} per slice, " * case.ours.labelled
            stray = f"; false finds in {whole['false_slices']} slices with no label"
            lines.append(
                f"{line}{whole['dice_3d']:.4f} in 3D" + stray * (whole["false_slices"] > 0)
            )
    if times := [case.seconds for case in cases if case.seconds is not None]:
        lines.append(f"{np.median(times):.3f} s each (median)")
    return "\n".join(map(printable, [*lines, str(how)]))


def doubt(cases: Sequence[ScoredCase], *, settled: bool) -> str | None:
    """A note, if the objects are in the right places but their labels differ.

    It is an error if they seem to be no classes, unless the user has `settled` that they are.
    """
    own = [case.ours for case in cases if case.ours.classes]
    if not own or np.mean([s.foreground - np.mean([*s.classes.values()]) for s in own]) < 0.25:
        return None
    shared = any(score > 0 for s in own for score in s.classes.values())
    finding = "their labels often differ" if shared else "they share no label"
    message = (
        f"where predictions and labels overlap, {finding}. If the numbers count objects, pass "
        "--mask-kind instances. If they show the same classes, save both with the same numbers, "
        "names or palette."
    )
    if not settled and (not shared or (len(own) == 1 and len(own[0].classes) > 8)):
        raise ValueError(f"{message} To score them as they are, pass --mask-kind labels.")
    return message
