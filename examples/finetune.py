"""Train DeepLabv3+ with Dice on the closed geodesic: python finetune.py DATA model.safetensors"""

import sys
from pathlib import Path

import lightning as L
import segmentation_models_pytorch as smp
import torch
import torch.nn.functional as F
from torchvision import io, tv_tensors
from torchvision.transforms import v2

from tcrefine import TCSegmenter

SIZE, STEPS = 128, 600
DECODER = {"decoder_channels": 64, "decoder_atrous_rates": (2, 4, 6)}  # to suit small images
CROP = v2.RandomResizedCrop(SIZE, scale=(0.5, 1.0))
AUGMENT = v2.Compose([CROP, v2.RandomHorizontalFlip(), v2.ColorJitter(0.2, 0.2)])


class Pairs(torch.utils.data.Dataset):
    def __init__(self, folder: Path) -> None:
        self.images, self.masks = sorted((folder / "images").iterdir()), folder / "masks"

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, torch.Tensor]:
        path = self.images[index]
        mask = tv_tensors.Mask(io.decode_image(self.masks / f"{path.stem}.png", "GRAY"))
        image, mask = AUGMENT(tv_tensors.Image(io.decode_image(path, "RGB")), mask)
        return image / 255, (mask > 127).float()


class Outliner(L.LightningModule):
    def __init__(self, network: torch.nn.Module) -> None:
        super().__init__()
        # This adds a TCGeodesicRefiner, whose cost is learned from the decoder's features.
        self.model = TCSegmenter.from_smp(network, size=SIZE, mean=0.45, std=0.225)
        self.dice = smp.losses.DiceLoss("binary", from_logits=False)

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        images, masks = batch
        out = self.model(images)
        return self.dice(out.mask, masks) + F.binary_cross_entropy_with_logits(out.logits, masks)

    def configure_optimizers(self) -> tuple[list, list]:
        parts = (*self.model.backbone.children(), self.model.refiner)  # encoder, decoder, head
        optimiser = torch.optim.AdamW([{"params": part.parameters()} for part in parts])
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [5e-4, 4e-3, 4e-3, 1e-2], STEPS)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]


if __name__ == "__main__":
    module = Outliner(smp.DeepLabV3Plus("tu-resnet18", encoder_weights=True, **DECODER))
    loader = torch.utils.data.DataLoader(Pairs(Path(sys.argv[1])), 4, shuffle=True, drop_last=True)
    L.Trainer(max_steps=STEPS, logger=False, enable_checkpointing=False).fit(module, loader)
    module.model.save(sys.argv[2])
