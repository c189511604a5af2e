"""The colours of every overlay, report and export."""

import colorsys

# What a line stands for.
COLOURS = {
    "label": "#5aa9ff",  # what a person drew
    "control": "#e07bff",  # a result without the curve
    "start": "#ff3b6b",  # the outline that a curve began from
    "skeleton": "#ffe14d",
    "curve": "#19ffd2",
    "not ok": "#ff9d2e",  # a piece that kept its first outline
}


def class_colour(label: int, *, coloured: bool = False) -> tuple[int, int, int]:
    """The same for a label in every file, and far from its neighbours'. A colour is its own."""
    if coloured:
        return label >> 16 & 255, label >> 8 & 255, label & 255
    shade = colorsys.hls_to_rgb((33 + 137 * label) % 360 / 360, 0.45, 0.7)
    red, green, blue = (round(255 * part) for part in shade)
    return red, green, blue
