import os
from unittest import mock

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
# Test processes run side by side, so each keeps to one thread unless a test asks for more.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _own_environment():
    """Lightning leaves its rank in the environment, so a later DDP run would start no peers."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture(params=["untrained", "photo"])
def refiner(request):
    from tcrefine import TCGeodesicRefiner

    return TCGeodesicRefiner() if request.param == "untrained" else TCGeodesicRefiner.load("photo")
