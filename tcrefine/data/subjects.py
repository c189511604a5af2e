"""Which labelled files show one subject, and so must stay on one side of any split.

Subjects are only numbered. What told them apart, such as a patient's ID, is not kept.
"""

import csv
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from tcrefine.checkpoint import Location
from tcrefine.data.facts import Facts
from tcrefine.data.pairs import Pair
from tcrefine.io.formats import bare_name
from tcrefine.io.formats.series import is_dicom, open_dicom, sort_dicom
from tcrefine.io.names import name_key

_FRAME = re.compile(
    r"(?<![a-z])(?:frame|slice|phase|time)[-_ ]?\d+"
    r"|(?<![a-z\d])(?:(?:fr?|sl|t|z)\d+|e[ds])(?![a-z\d])"
)
_NAMED = re.compile(
    r".*?(?<![a-z])(?:pat(?:ient)?|p|sub(?:j|ject)?|case|vid(?:eo)?|clip)[-_ ]?\d+(?=[-_ .])"
)
# Of two glimpses. Copies that are shifted or noisy reach 0.95, and other images stay under 0.85.
_ALIKE = 0.92
_CHUNK = 1024

Links = Iterable[tuple[Pair, Pair]]


def _sharing(keys: Mapping[Pair, Hashable]) -> Links:
    """An empty key says nothing."""
    first: dict[Hashable, Pair] = {}
    return [(first.setdefault(key, pair), pair) for pair, key in keys.items() if key]


def _by_name(pairs: Iterable[Pair]) -> Links:
    """Equal names say nothing, since each folder may count from the start."""
    groups = defaultdict[str, list[Pair]](list)
    for pair in pairs:
        name = name_key(bare_name(pair.image))
        named, rest = _NAMED.match(name), _FRAME.sub("", name)
        groups[named[0] if named else rest.strip("-_ .") * (rest != name)].append(pair)
    several = {key: own for key, own in groups.items() if len({p.image.name for p in own}) > 1}
    return _sharing({pair: key for key, own in several.items() for pair in own})


def _by_dicom(pairs: Iterable[Pair]) -> Iterator[Links]:
    headers = {}
    for pair in pairs:
        stacks, singles, _ = (
            sort_dicom(pair.image) if pair.image.is_dir() else ([], [pair.image], [])
        )
        if (files := stacks[0] if stacks else singles) and is_dicom(files[0]):
            headers[pair] = open_dicom(files[0], pixels=False)
    for tag in ("SeriesInstanceUID", "StudyInstanceUID", "PatientID"):
        yield _sharing({pair: str(header.get(tag) or "") for pair, header in headers.items()})


def _by_looks(facts: Mapping[Pair, Facts]) -> Links:
    pairs, glimpses = [*facts], np.array([file.glimpse for file in facts.values()], np.float32)
    for start in range(0, len(pairs), _CHUNK):
        for first, second in np.argwhere(glimpses[start : start + _CHUNK] @ glimpses.T > _ALIKE):
            yield pairs[start + first], pairs[second]


def _given(groups: Location, pairs: Iterable[Pair]) -> Links:
    """From a table of files and groups, or from a pattern whose first group names the subject."""
    keys: dict[Pair, str | None]
    if str(groups).lower().endswith(".csv"):
        with Path(groups).open(encoding="utf-8-sig", newline="") as table:
            rows = {bare_name(Path(row[0])): row[1] for row in csv.reader(table) if len(row) > 1}
        keys, fix = {p: rows.get(bare_name(p.image)) for p in pairs}, "Add a row of file,group"
    else:
        try:
            pattern = re.compile(str(groups))
        except re.error as error:
            raise ValueError(f"--groups is no .csv file and no pattern: {error}.") from None
        found = {pair: pattern.search(pair.image.name) for pair in pairs}
        keys = {pair: match and match[min(pattern.groups, 1)] for pair, match in found.items()}
        fix = "Give a pattern that matches every name"
    if lacking := [pair for pair, key in keys.items() if not key]:
        raise ValueError(f"--groups gives {lacking[0].image.name} no group. {fix}.")
    return _sharing(keys)


def subjects_of(
    facts: Mapping[Pair, Facts], groups: Location | None
) -> tuple[dict[Pair, int], list[str]]:
    """Each file's subject, and notes. With `groups` of "none", only exact copies are joined."""
    joined, notes = DisjointSet(facts), list[str]()

    def merged(links: Links) -> DisjointSet:
        result = DisjointSet(facts)
        for link in (*((pair, joined[pair]) for pair in facts), *links):
            result.merge(*link)
        return result

    joined = merged(_sharing({pair: file.image for pair, file in facts.items()}))
    if groups is None:
        for links in (*_by_dicom(facts), _by_name(facts), _by_looks(facts)):
            # A sign that all files share, such as an anonymised ID, tells no subjects apart.
            if (trial := merged(links)).n_subsets > 1 or joined.n_subsets == 1:
                joined = trial
            else:
                notes = [
                    "All files may show one subject, and the score then holds for that one alone. "
                    "If there are several, name them with --groups."
                ]
    elif str(groups).lower() != "none":
        joined = merged(_given(groups, facts))
    numbers: dict[Pair, int] = {}
    return {pair: numbers.setdefault(joined[pair], len(numbers)) for pair in facts}, notes
