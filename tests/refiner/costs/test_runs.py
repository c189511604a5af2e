import torch

from tcrefine.geometry.band import lay_out
from tcrefine.refiner.costs.interface import Scene
from tcrefine.refiner.costs.nodes import gather_batch
from tcrefine.refiner.costs.score import OrientationScore
from tcrefine.refiner.options import Options
from tests.drawn import disc, flower, image_tensor, soft_logits


def test_costs_and_gradients_read_in_runs_equal_those_read_at_once(monkeypatch):
    mask = flower() & ~disc((96, 96), 48, 48, 10)
    logits, terms = soft_logits(mask)[0, 0].requires_grad_(), torch.randn(1, 5, 48, 48)
    (nodes,) = gather_batch([lay_out(mask, Options().priors(mask.shape)).bands], logits)

    def read():
        scene = Scene(logits, image_tensor(mask)[0], terms)
        cost = OrientationScore(0.5, 2.5).cost(scene, mask, nodes)
        return cost, torch.autograd.grad(cost.log().sum(), logits)

    whole = read()
    monkeypatch.setattr("tcrefine.refiner.costs.nodes._RUN", 300)
    assert len(nodes.x) > 3 * 300
    torch.testing.assert_close(read(), whole)
