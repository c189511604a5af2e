"""Loading JSON, within limits."""

import json
from pathlib import Path
from typing import Any

from tcrefine.io.rasters import reading

MAX_BYTES = 256_000_000
MAX_VALUES = 30_000_000  # each takes up to 100 bytes once it is parsed


def load_json(path: Path) -> Any:
    """In any of Unicode's encodings. The limits are checked before it is parsed."""
    if not path.is_file():
        raise ValueError("it is not a file.")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is over the limit of {MAX_BYTES // 10**6} MB. Split it.")
    if sum(map((content := path.read_bytes()).count, b",[{")) > MAX_VALUES:
        raise ValueError(f"it is over the limit of {MAX_VALUES:,} values. Split it.")
    try:
        return json.loads(content)
    except UnicodeDecodeError:
        raise ValueError("its text is not Unicode. Save it as UTF-8.") from None
    except RecursionError:
        raise ValueError("it is nested too deeply to be labels.") from None
    except json.JSONDecodeError as error:
        raise ValueError(f"it is cut off or is not JSON ({error}).") from None


def description(folder: Path) -> dict[str, Any]:
    """The dataset.json of nnU-Net or the Decathlon that speaks for a folder of images or masks."""
    places = [folder := folder.resolve()]
    if folder.name.lower().startswith(("image", "label", "mask", "gt_", "annot")):
        split = folder.parent.name.lower().startswith(("train", "val", "test"))
        places += folder.parents[: 1 + split]
    for path in filter(Path.is_file, (place / "dataset.json" for place in places)):
        with reading(path, "a data set's description"):
            return document if isinstance(document := load_json(path), dict) else {}
    return {}
