import inspect
from dataclasses import fields

import numpy as np
import pytest

from tcrefine import Options, TCGeodesicRefiner, trace
from tcrefine.refiner.options import ALL_OPTIONS, checked_options


def test_every_option_is_documented_and_refuses_nonsense():
    for option in fields(Options):
        assert f" {option.name}: " in Options.__doc__
        with pytest.raises((TypeError, ValueError)):
            checked_options({option.name: "nonsense"})


def test_trace_shows_the_options_that_it_reads_and_refuses_the_others():
    shown = inspect.signature(trace).parameters
    assert (shown["rounds"].default, shown["model"].default) == (2, "rsf")
    unread = ALL_OPTIONS.keys() - shown.keys()
    assert len(unread) == 16
    for name in unread:
        with pytest.raises(TypeError, match=f"would ignore.*{name}"):
            trace(np.zeros((16, 16)), np.eye(16), **{name: ALL_OPTIONS[name]})


def test_the_refiner_shows_every_option_with_its_default():
    shown = inspect.signature(TCGeodesicRefiner).parameters
    assert {name: shown[name].default for name in ALL_OPTIONS} == ALL_OPTIONS
