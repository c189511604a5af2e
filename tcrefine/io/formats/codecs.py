"""A plugin through which pydicom decodes every kind of JPEG with imagecodecs.

pydicom's own plugin for lossless and 12-bit JPEG is under the GPL.
"""

from functools import cache
from typing import Any

import imagecodecs

_CODECS = {
    f"1.2.840.10008.1.2.4.{number}": codec
    for codec, numbers in {
        "jpeg8_decode": (51, 57, 70),
        "jpegls_decode": (80, 81),
        "jpeg2k_decode": (90, 91, 201, 202, 203),
    }.items()
    for number in numbers
}
is_available = _CODECS.__contains__


def decode(frame: bytes, runner: Any) -> bytes:
    room = bytearray(int(runner.frame_length(unit="bytes")))  # so a frame cannot claim more
    values = getattr(imagecodecs, _CODECS[runner.transfer_syntax])(frame, out=room)
    runner.set_option("planar_configuration", 0)
    return bytes(values.astype(f"<u{runner.bits_allocated // 8}").tobytes())


@cache
def plugin_for(syntax: str) -> str:
    """Its name for pydicom, or none where pydicom is to choose."""
    from pydicom.pixels.decoders.base import get_decoder

    if syntax in _CODECS:
        get_decoder(syntax).add_plugin("tcrefine", (__name__, "decode"))
    return "tcrefine" if syntax in _CODECS and not syntax.endswith(".51") else ""
