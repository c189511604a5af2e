import pytest
import torch

from tcrefine.networks.decoder import Attention, FineAttention


@pytest.mark.parametrize("kind", [Attention, FineAttention])
def test_each_place_gets_the_mean_of_the_places_that_look_like_it(kind):
    like = torch.rand(1, 1, 6, 9) < 0.4
    keys = torch.cat([like, ~like], 1) * (1 + torch.rand(1, 1, 6, 9))
    values = torch.randn(1, 2, 6, 9)
    means = [values[..., side[0, 0]].mean(2)[..., None, None] for side in (like, ~like)]
    for found in kind()(values, keys).split(2, 1):
        torch.testing.assert_close(found, torch.where(like, *means), atol=2e-3, rtol=0)
