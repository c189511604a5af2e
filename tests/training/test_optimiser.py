import pytest
import torch

from tcrefine.training.optimiser import Muon, orthogonalised


@pytest.mark.parametrize("shape", [(6, 40), (40, 6)])
def test_an_update_keeps_its_singular_vectors_and_has_values_near_one(shape):
    left, _, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    found = orthogonalised(left * torch.logspace(0, -2, 6) @ right)
    values = left.T @ found @ right.T
    torch.testing.assert_close(values, values.diag().diag(), atol=2e-3, rtol=0)
    assert 0.65 < values.diag().min() < values.diag().max() < 1.25


def test_a_kernel_moves_as_pytorch_moves_its_matrix():
    kernel = torch.randn(12, 4, 3, 3).to(memory_format=torch.channels_last).requires_grad_()
    start = kernel.detach().flatten(1).clone()
    matrix = start.clone().requires_grad_()
    ours = Muon([{"params": [kernel], "lr": 0.1}])
    theirs = torch.optim.Muon([matrix], 0.1, 0.05, adjust_lr_fn="match_rms_adamw")
    for _ in range(3):
        kernel.grad = torch.randn_like(kernel)
        matrix.grad = kernel.grad.flatten(1).clone()
        ours.step()
        theirs.step()
    assert (kernel.flatten(1) - matrix).norm() < 0.05 * (matrix - start).norm()
