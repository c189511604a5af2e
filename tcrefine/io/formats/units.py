"""Units of length, as OME, ImageJ and NRRD spell them."""

import re

_PREFIXES = {
    **dict(zip("yzafpnμmcd", (-24, -21, -18, -15, -12, -9, -6, -3, -2, -1), strict=True)),
    **dict(zip("hkMGTPEZY", (2, 3, 6, 9, 12, 15, 18, 21, 24), strict=True)),
    **{"": 0, "da": 1, "u": -6, "µ": -6},
}
_WORDS = {"": 0, "kilo": 3, "centi": -2, "milli": -3, "micro": -6, "nano": -9, "pico": -12}
_MILLIMETRES = {
    **{f"{prefix}m": 10.0 ** (power + 3) for prefix, power in _PREFIXES.items()},
    **{f"{w}met{end}": 10.0 ** (power + 3) for w, power in _WORDS.items() for end in ("er", "re")},
    **dict.fromkeys(("å", "angstrom"), 1e-7),
    **dict.fromkeys(("in", "inch", "inche"), 25.4),
    **{"micron": 1e-3, "thou": 0.0254, "pt": 25.4 / 72, "li": 25.4 / 12, "ft": 304.8, "yd": 914.4},
    **{"mi": 1_609_344.0, "ua": 1.495978707e14, "ly": 9.4607304725808e18, "pc": 3.0856775815e19},
}


def millimetres(unit: str) -> float | None:
    """None for what is no length, such as a pixel."""
    # ImageJ escapes letters that are not ASCII.
    unit = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), unit.strip())
    return _MILLIMETRES.get(unit) or _MILLIMETRES.get(unit.lower().removesuffix("s"))
