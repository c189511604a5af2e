"""A small U-Net that sees in 3D. Its batch is a run of neighbouring slices."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine.networks.decoder import background_head

UNET_3D = "unet3d"  # its name as an encoder
_WIDTHS, _EDGES = (16, 32, 64, 96), 4  # channels


def _block(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv3d(inputs, outputs, 3, stride, 1, bias=False)
    # On one patch this is instance normalisation, and three times as fast as that layer.
    norm = nn.BatchNorm3d(outputs, track_running_stats=False)
    return nn.Sequential(convolution, norm, nn.LeakyReLU(0.1, True))


class _BySlice(nn.Conv3d):
    """Gives a patch (1, channels, D, H, W) as a batch of its slices."""

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input)[0].transpose(0, 1).contiguous()


class UNet3d(nn.Module):
    """Maps slices (D, channels, H, W) of cubic voxels to their logits (D, classes, H, W).

    The layer `edges` gives the few features that a score reads, so that a whole scan's can be kept.
    """

    def __init__(self, channels: int, classes: int) -> None:
        super().__init__()
        steps = [*pairwise(_WIDTHS)]
        deeper = (nn.Sequential(_block(a, b, 2), _block(b, b)) for a, b in steps)
        self.down = nn.ModuleList([_block(channels, _WIDTHS[0]), *deeper])
        self.narrow = nn.ModuleList(nn.Conv3d(b, a, 1, bias=False) for a, b in steps)
        self.up = nn.ModuleList(_block(a, a) for a, _ in steps)
        self.head = background_head(_BySlice(_WIDTHS[0], classes, 1))
        self.edges = _BySlice(_WIDTHS[0], _EDGES, 1)
        self.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]

    def forward(self, slices: Tensor) -> Tensor:
        x = slices.transpose(0, 1)[None]
        skips = [x := stage(x) for stage in self.down]
        for narrow, up, skip in reversed([*zip(self.narrow, self.up, skips, strict=False)]):
            x = up(F.interpolate(narrow(x), skip.shape[2:]) + skip)
        self.edges(x)
        return self.head(x)
