"""The LightningModule."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Self, get_args

import lightning as L
import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn, optim

from tcrefine._files import atomic
from tcrefine.checkpoint import Checkpoint
from tcrefine.data.views import Sample
from tcrefine.geometry.contours import Contour
from tcrefine.io.overlay import draw_overlay
from tcrefine.losses.geodesic import LOCAL, WEIGHTS, GeodesicLoss
from tcrefine.losses.pixel import DiceOver
from tcrefine.metrics import IGNORE, label_scores
from tcrefine.networks.frozen import frozen_keys
from tcrefine.networks.running import is_frozen, unused_parameters
from tcrefine.refiner.module import TCGeodesicRefiner
from tcrefine.refiner.outputs import hard_labels
from tcrefine.segmenter import SegmenterOutput, TCSegmenter, configuration, rebuilt
from tcrefine.training.objectives import Stage, loss_parts
from tcrefine.training.optimiser import build_optimiser, progress, score_weights, warm_cosine

Objective = Literal["network", "pixel", "curve", "matched"]
_ENCODER_RATE = 0.4  # of the decoder's: it is pretrained
_OVERLAYS = 4
_STORED = (
    "objective", "network_rate", "encoder_rate", "refiner_rate", "pixel_weight", "dice_weight",
    "margin_weight", "likelihood_weight", "rough_share", "dice_over", "gradient_clip",
    "local", "bend", "score_from", "curves_from", "muon",
)  # fmt: skip


def _failed_share(contours: Sequence[Sequence[Contour]]) -> float:
    tried = [c.status for image in contours for c in image if c.status != "too_small"]
    return sum(status != "ok" for status in tried) / max(len(tried), 1)


def _left_in_eval_mode(segmenter: TCSegmenter) -> list[nn.Module]:
    """Layers that the user has put to rest. A whole model in eval mode has merely been loaded."""
    return [
        layer
        for part in (segmenter.backbone, segmenter.refiner)
        for layer in part.modules()
        if not layer.training and (part.training or ([*layer.parameters()] and is_frozen(layer)))
    ]


class SegmenterModule(L.LightningModule):
    """Trains a `TCSegmenter`, on batches from `SegmentationData`.

    Args:
        segmenter: The model, or the name or path of a checkpoint.
        refiner: A refiner, or a checkpoint of one, to put in place of the segmenter's own.
        objective: "curve" trains the backbone and the refiner on `GeodesicLoss` and, behind a
            correction, the network's own logits on that loss's pixel part. "network" trains the
            backbone alone, on the pixel part. "pixel" is "curve" without the margin, and with the
            corrected probabilities in place of the curves. "matched" trains the backbone and a
            refiner with `residual=True` on the pixel part.
        network_rate: The backbone's peak learning rate; 0 freezes it.
        encoder_rate: Its encoder's, by default 0.4 times that.
        refiner_rate: The refiner's.
        pixel_weight: The weight of the loss's pixel part.
        dice_weight: That of Dice on the curves.
        margin_weight: That of the energy margin.
        likelihood_weight: That of the outline's likelihood.
        local: As in `GeodesicLoss`.
        rough_share: The share of each batch on which the refiner gets the data's rough masks
            instead of the backbone's logits, which are too good on training images.
        dice_over: As in `GeodesicLoss`.
        gradient_clip: The largest gradient norm, of the backbone and of the refiner apart; 0 for
            none. The Trainer's `gradient_clip_val` takes its place.
        bend: Show a learned score the logits and features under an elastic deformation of about
            this share of the side, so that it does not copy them.
        score_from: The share of the run after which a learned score starts to train.
        curves_from: That after which its curves are drawn too.
        muon: Train the convolutions by Muon instead of AdamW. It suits those that start from
            random weights.
    """

    def __init__(
        self,
        segmenter: TCSegmenter | str,
        *,
        refiner: TCGeodesicRefiner | str | None = None,
        objective: Objective = "curve",
        network_rate: float = 1e-4,
        encoder_rate: float | None = None,
        refiner_rate: float = 1e-3,
        pixel_weight: float = 1.0,
        dice_weight: float = WEIGHTS["dice"],
        margin_weight: float = WEIGHTS["margin"],
        likelihood_weight: float = WEIGHTS["likelihood"],
        local: float = LOCAL,
        rough_share: float = 0.0,
        dice_over: DiceOver = "image",
        gradient_clip: float = 1.0,
        bend: float = 0.0,
        score_from: float = 0.0,
        curves_from: float = 0.0,
        muon: bool = False,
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
        self.network_rate, self.encoder_rate = network_rate, encoder_rate
        self.dice_weight, self.margin_weight = dice_weight, margin_weight
        self.likelihood_weight, self.local = likelihood_weight, local
        self.refiner_rate = 0.0 if objective == "network" else refiner_rate
        self.dice_over, self.gradient_clip, self.muon = dice_over, gradient_clip, muon
        self.loss = GeodesicLoss(
            pixel=pixel_weight,
            dice=dice_weight,
            margin=margin_weight,
            likelihood=likelihood_weight,
            local=local,
            dice_over=dice_over,
        )
        self.bend, self.score_from, self.curves_from = bend, score_from, curves_from
        if (
            self.segmenter.refiner.is_residual != (objective == "matched")
            and objective != "network"
        ):
            raise ValueError('The objective "matched" goes with a refiner that has residual=True.')
        self._frozen: list[Tensor] = []
        self._scores: dict[int, dict[str, float]] = {}

    def setup(self, stage: str) -> None:
        """Freeze what will get no gradient, which DDP would otherwise wait for."""
        if stage != "fit":
            return
        backbone, refiner = self.segmenter.backbone, self.segmenter.refiner
        resting = _left_in_eval_mode(self.segmenter)
        tap = bool(refiner.features and self.refiner_rate)
        idle = (
            unused_parameters(backbone, self.segmenter.config, tap=tap)
            if self.network_rate
            else [*backbone.parameters()]
        )
        if not self.refiner_rate:
            idle += refiner.parameters()
        elif self.objective == "pixel":
            idle += [*refiner.score.parameters(), refiner.settling]
        self._frozen = [p.requires_grad_(False) for p in idle if p.requires_grad]
        self.train()
        for layer in resting:
            layer.training = False

    def teardown(self, stage: str) -> None:
        while self._frozen:
            self._frozen.pop().requires_grad_(True)

    def forward(self, images: Tensor) -> SegmenterOutput:
        return self.segmenter(images)

    def training_step(self, batch: Sample, batch_index: int) -> Tensor:
        done, count = progress(self.trainer, self.global_step + 1), len(batch["image"])
        learns = self.segmenter.refiner.features is not None
        corrects = self.segmenter.refiner.correction is not None
        stage = Stage(
            self.objective,
            self.rough_share,
            self.bend,
            network=bool(self.network_rate),
            refiner=not learns or corrects or done > self.score_from,
            curves=not learns or done > self.curves_from,
        )
        parts, contours = loss_parts(self.segmenter, self.loss, batch, stage)
        loss = torch.stack([*parts.values()]).sum()
        self.log("train/loss", loss, prog_bar=True, batch_size=count)
        self.log_dict({f"train/{name}": v for name, v in parts.items()}, batch_size=count)
        if contours is not None:
            self.log(
                "train/failed_curves", _failed_share(contours), prog_bar=True, batch_size=count
            )
        return loss

    def validation_step(self, batch: Sample, batch_index: int) -> None:
        labels = hard_labels(batch["target"]).masked_fill(batch["weight"][:, 0] == 0, IGNORE)
        contours: list[list[Contour]] = [[] for _ in labels]
        if self.objective == "network":
            found = {"network_": hard_labels(self.segmenter.network_logits(batch["image"]), 0)}
        else:
            out = self.segmenter(batch["image"])
            found, contours = (
                {
                    "network_": hard_labels(out.network_logits, 0),
                    "corrected_": hard_labels(out.logits, 0),
                    "": hard_labels(out.mask),
                },
                out.contours,
            )
        maps = {prefix: predicted.cpu().numpy() for prefix, predicted in found.items()}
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

    def predict_step(
        self, batch: Sample | Sequence[Tensor] | Tensor, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> SegmenterOutput:
        if isinstance(batch, Tensor):
            return self.forward(batch)
        return self.forward(batch[0] if isinstance(batch, Sequence) else batch["image"])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        encoder_rate = (
            _ENCODER_RATE * self.network_rate if self.encoder_rate is None else self.encoder_rate
        )
        optimiser = build_optimiser(
            self.segmenter, encoder_rate, self.network_rate, self.refiner_rate, muon=self.muon
        )
        schedule = warm_cosine(
            optimiser, self.trainer, score_weights(self.segmenter), self.score_from
        )
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self,
        optimizer: optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if gradient_clip_val is not None:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
        elif self.gradient_clip:
            by_value = gradient_clip_algorithm == "value"
            clip = nn.utils.clip_grad_value_ if by_value else nn.utils.clip_grad_norm_
            for part in (self.segmenter.backbone, self.segmenter.refiner):
                if weights := [p for p in part.parameters() if p.grad is not None]:
                    clip(weights, self.gradient_clip)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for key in frozen_keys(self):  # they never change, and would be most of the file
            del checkpoint["state_dict"][key]
        checkpoint["tcrefine"] = {
            "segmenter": configuration(self.segmenter),
            "arguments": {name: getattr(self, name) for name in _STORED},
            "random": torch.get_rng_state(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A resumed run goes on with new random numbers, whatever loader it has."""
        if frozen := frozen_keys(self):
            checkpoint["state_dict"].update(
                {k: v for k, v in self.state_dict().items() if k in frozen}
            )
        if "tcrefine" in checkpoint and self._trainer and self.trainer.state.fn == "fit":
            torch.set_rng_state(checkpoint["tcrefine"]["random"].cpu())

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, *more: Any, network: nn.Module | None = None, **given: Any
    ) -> Self:
        """Open Lightning's `.ckpt`, unpickling no code. If the network was your own, pass one."""
        whole = torch.load(checkpoint_path, "cpu", weights_only=True)
        stored = whole.get("tcrefine", {})
        if hasattr(checkpoint_path, "seek"):
            checkpoint_path.seek(0)
        if "segmenter" not in given:
            if not stored:
                raise ValueError(
                    f"{checkpoint_path} does not describe its model. Build that, and pass it as "
                    "segmenter=."
                )
            config, path = json.loads(stored["segmenter"]), Path(str(checkpoint_path))
            given["segmenter"] = rebuilt(
                TCSegmenter, Checkpoint(path, config, whole["state_dict"]), network
            )
        given = {"weights_only": True, **stored.get("arguments", {}), **given}
        return super().load_from_checkpoint(checkpoint_path, *more, **given)
