"""The LightningModule."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, get_args

import lightning as L
import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn, optim

from tcrefine._files import atomic
from tcrefine.geometry.contours import Contour
from tcrefine.io.overlay import draw_overlay
from tcrefine.layer.outputs import SegmenterOutput, hard_labels
from tcrefine.layer.refiner import TCGeodesicRefiner
from tcrefine.layer.segmenter import TCSegmenter
from tcrefine.metrics import IGNORE, label_scores
from tcrefine.training.datasets import Sample
from tcrefine.training.losses import DiceOver, dice_loss, near_boundary, pixel_loss, probabilities
from tcrefine.training.optimiser import Together, warm_cosine

Objective = Literal["network", "pixel", "curve"]
_BOUNDARY_EMPHASIS = 4.0
_ENCODER_RATE = 0.4  # of the decoder's: it is pretrained
_OVERLAYS = 4


def _failed_share(contours: Sequence[Sequence[Contour]]) -> float:
    tried = [c.status for image in contours for c in image if c.status != "too_small"]
    return sum(status != "ok" for status in tried) / max(len(tried), 1)


class SegmenterModule(L.LightningModule):
    """Trains a `TCSegmenter`, on batches from `SegmentationData`.

    Args:
        segmenter: The model, or the name or path of a checkpoint.
        refiner: A refiner, or a checkpoint of one, to put in place of the segmenter's own.
        objective: "network" trains the backbone alone, on a pixel loss. "curve" trains it and the
            refiner on Dice of the closed geodesics, with pixel losses beside that. "pixel" is the
            control: the same, with the corrected logits' probabilities in place of the curves.
        network_rate: The backbone's peak learning rate; 0 freezes it.
        refiner_rate: The refiner's.
        pixel_weight: The weight of the pixel loss on the corrected logits.
        rough_share: The share of each batch on which the refiner gets the data's rough masks
            instead of the backbone's logits, which are too good on training images.
        dice_over: Take Dice over each "image"; over the whole "batch", which suits slices that are
            often empty; or "both", where only labelled slices count singly, so small pieces matter.
        gradient_clip: The largest gradient norm, unless the Trainer sets one; 0 for none.
    """

    def __init__(
        self,
        segmenter: TCSegmenter | str,
        *,
        refiner: TCGeodesicRefiner | str | None = None,
        objective: Objective = "curve",
        network_rate: float = 1e-4,
        refiner_rate: float = 1e-3,
        pixel_weight: float = 1.0,
        rough_share: float = 0.0,
        dice_over: DiceOver = "image",
        gradient_clip: float = 1.0,
    ) -> None:
        super().__init__()
        if objective not in get_args(Objective):
            raise ValueError(f"objective must be one of {get_args(Objective)}, not {objective!r}.")
        self.segmenter = (
            segmenter if isinstance(segmenter, nn.Module) else TCSegmenter.load(segmenter)
        )
        if refiner is not None:
            self.segmenter.refiner = (
                refiner if isinstance(refiner, nn.Module) else TCGeodesicRefiner.load(refiner)
            )
        self.objective, self.pixel_weight, self.rough_share = objective, pixel_weight, rough_share
        self.network_rate = network_rate
        self.refiner_rate = 0.0 if objective == "network" else refiner_rate
        self.dice_over, self.gradient_clip = dice_over, gradient_clip
        self._frozen: list[Tensor] = []
        self._scores: dict[int, dict[str, float]] = {}

    def setup(self, stage: str) -> None:
        """Freeze what will get no gradient, which DDP would otherwise wait for."""
        if stage != "fit":
            return
        backbone, refiner = self.segmenter.backbone, self.segmenter.refiner
        idle = [] if self.network_rate else [*backbone.parameters()]
        if not self.refiner_rate:
            idle += refiner.parameters()
        elif self.objective == "pixel":
            idle += [*refiner.score.parameters(), refiner.settling]
        self._frozen = [p.requires_grad_(False) for p in idle if p.requires_grad]
        self.train()
        backbone.train(self.network_rate > 0)

    def teardown(self, stage: str) -> None:
        while self._frozen:
            self._frozen.pop().requires_grad_(True)

    def forward(self, images: Tensor) -> SegmenterOutput:
        return self.segmenter(images)

    def training_step(self, batch: Sample, batch_index: int) -> Tensor:
        image, target, weight = batch["image"], batch["target"], batch["weight"]
        rough = round(self.rough_share * len(image))
        if rough and "rough" not in batch:
            raise ValueError("rough_share needs rough masks: set rough_masks=True on the data.")
        loss = image.new_zeros(())
        if self.network_rate or rough < len(image):
            logits = self.segmenter.network_logits(image)
            loss = pixel_loss(logits, target, weight, self.dice_over)
            logits = torch.cat([batch["rough"][:rough], logits[rough:]]) if rough else logits
        else:
            logits = batch["rough"]
        if self.objective != "network":
            loss = loss + self._refiner_loss(logits, batch)
        self.log("train/loss", loss, prog_bar=True, batch_size=len(image))
        return loss

    def _refiner_loss(self, logits: Tensor, batch: Sample) -> Tensor:
        image, target, refiner = batch["image"], batch["target"], self.segmenter.refiner
        if self.objective == "curve":
            out = refiner(logits, image)
            corrected, mask = out.logits, out.mask
            self.log(
                "train/failed_curves",
                _failed_share(out.contours),
                prog_bar=True,
                batch_size=len(image),
            )
        else:
            corrected = refiner._corrected_logits(logits, image)
            mask = probabilities(corrected)
        weight = batch["weight"] * (1 + _BOUNDARY_EMPHASIS * near_boundary(target))
        beside = pixel_loss(corrected, target, weight, self.dice_over)
        return 2 * dice_loss(mask, target, weight, self.dice_over) + self.pixel_weight * beside

    def validation_step(self, batch: Sample, batch_index: int) -> None:
        labels = hard_labels(batch["target"]).masked_fill(batch["weight"][:, 0] == 0, IGNORE)
        logits = self.segmenter.network_logits(batch["image"])
        maps = {"network_": hard_labels(logits, 0).cpu().numpy()}
        contours: list[list[Contour]] = [[] for _ in labels]
        if self.objective != "network":
            out = self.segmenter.refiner(logits, batch["image"])
            maps |= {
                "corrected_": hard_labels(out.logits, 0).cpu().numpy(),
                "": hard_labels(out.mask).cpu().numpy(),
            }
            contours = out.contours
        for i, index in enumerate(torch.as_tensor(batch["index"]).tolist()):
            row = {"failed_curves": _failed_share(contours[i : i + 1])} if "" in maps else {}
            for prefix, predicted in maps.items():
                scores = label_scores(predicted[i], labels[i].cpu().numpy())
                row |= {f"{prefix}dice": scores.dice, f"{prefix}boundary_f": scores.boundary_f}
            self._scores[index] = row
            if index < _OVERLAYS and not self.trainer.sanity_checking:
                image = batch["image"][i].permute(1, 2, 0).float().cpu().numpy()
                after = maps[""][i] if "" in maps else None
                self._log_overlay(
                    index, draw_overlay(image, maps["network_"][i], after, contours[i])
                )

    test_step = validation_step

    def _log_overlay(self, index: int, picture: Any) -> None:
        path = Path(
            self.trainer.default_root_dir, "overlays", f"{self.global_step:06d}-{index}.jpg"
        )
        with atomic(path, overwrite=True) as partial:
            picture.save(partial)
        for logger in self.loggers if self.trainer.is_global_zero else ():
            board: Any = getattr(logger, "experiment", None)
            if hasattr(board, "add_image"):
                board.add_image(
                    f"overlay/{index}", np.array(picture), self.global_step, dataformats="HWC"
                )

    def _log_scores(self, split: str) -> None:
        """DDP pads the last batches with repeats, so images are merged by their index."""
        gathered: list[Any] = [self._scores] * self.trainer.world_size
        if self.trainer.world_size > 1:
            torch.distributed.all_gather_object(gathered, self._scores)
        rows = list({index: row for part in gathered for index, row in part.items()}.values())
        self._scores = {}
        for name in rows[0] if rows else ():
            mean = float(np.mean([row[name] for row in rows]))
            self.log(
                f"{split}/{name}", mean, prog_bar=name in ("dice", "network_dice"), sync_dist=True
            )
        self.log(f"{split}/images", float(len(rows)), sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def predict_step(self, batch: Sample | Tensor, batch_index: int) -> SegmenterOutput:
        return self.forward(batch if isinstance(batch, Tensor) else batch["image"])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        groups: list[dict[str, Any]] = []
        matrices: list[nn.Parameter] = []
        if self.network_rate:
            named = list(self.segmenter.backbone.named_parameters())
            for in_encoder, share in ((True, _ENCODER_RATE), (False, 1.0)):
                chosen = [p for name, p in named if name.startswith("encoder.") == in_encoder]
                groups.append({"params": chosen, "lr": share * self.network_rate})
        if self.refiner_rate:
            trained = [p for p in self.segmenter.refiner.parameters() if p.requires_grad]
            matrices = [p for p in trained if p.ndim == 2]
            groups.append(
                {
                    "params": [p for p in trained if p.ndim < 2],
                    "lr": self.refiner_rate,
                    "weight_decay": 0,
                }
            )
        parts: list[optim.Optimizer] = [optim.AdamW(groups, weight_decay=0.02, fused=True)]
        if matrices:
            parts.append(
                optim.Muon(matrices, self.refiner_rate, 0.05, adjust_lr_fn="match_rms_adamw")
            )
        optimiser = Together(*parts)
        schedule = warm_cosine(optimiser, int(self.trainer.estimated_stepping_batches))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self,
        optimizer: optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        # Gradients through the curve are heavy-tailed.
        self.clip_gradients(
            optimizer, gradient_clip_val or self.gradient_clip, gradient_clip_algorithm
        )
