"""The network for other runtimes, and a stand-in that calls one of those in its place."""

import json
import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tcrefine._files import atomic
from tcrefine._types import Array
from tcrefine.networks.config import BackboneConfig
from tcrefine.networks.running import (
    Padding,
    decode,
    evaluating,
    logits_side,
    padding_of,
    trial_images,
)
from tcrefine.refiner.imaging.resize import resize

Runtime = Callable[[Array], Sequence[Array]]


class Exportable(nn.Module):
    """Maps images in [0, 1] to their logits, and to any features and depth."""

    def __init__(self, network: nn.Module, config: BackboneConfig, tap: bool) -> None:
        super().__init__()
        self.network, self.config, self.tap = network, config, tap

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        outputs = decode(self.network, images, self.config, tap=self.tap)
        return tuple(part for part in outputs if part is not None)


class Elsewhere(nn.Module):
    """Calls a `runtime` that holds an exported network. Its layer `features` gives those."""

    def __init__(self, runtime: Runtime, exported: Exportable) -> None:
        super().__init__()
        self.runtime, self.tap, self.features = runtime, exported.tap, nn.Identity()
        network, config = exported.network, exported.config
        size = config.preparation.size  # with one, the graph pads by itself
        self.padding = Padding() if size else padding_of(network, config)
        # The graph enlarges coarse logits to its size. Undoing that spares them a second blur.
        self.undo = None
        if size and (side := logits_side(network, config)) < size:
            self.undo = resize(torch.eye(side)[None, None], (side, size))[0, 0].pinverse()

    def forward(self, images: Tensor) -> Tensor:
        found = self.runtime(images.float().cpu().numpy())
        logits, *rest = (torch.as_tensor(part).to(images.device) for part in found)
        if self.tap:
            self.features(rest.pop(0))
        maps = torch.cat([logits, *rest], 1)
        return maps if self.undo is None else self.undo.to(maps).T @ maps @ self.undo.to(maps)


def _described(config: BackboneConfig, padding: Padding) -> dict[str, Any]:
    side = config.preparation.size
    return asdict(config.preparation) | {
        "input": "float32 (batch, planes, height, width) in [0, 1], before mean and std",
        "planes": config.preparation.planes,
        "resize": "bilinear, antialiased, to size x size" if side else None,
        "multiple_of": None if side else padding.multiple,
        "mean": config.mean,
        "std": config.std,
        "activation": "softmax" if config.classes > 1 else "sigmoid",
        "labels": config.label_values,
        "names": config.names,
    }


def write_onnx(model: Exportable, path: Path, options: str, *, overwrite: bool) -> None:
    """One file, with a dynamic batch. `options` are the refiner's, as JSON."""
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise OSError('Export needs onnx and onnxscript. Run: pip install "tcrefine[export]"')
    config, padding = model.config, padding_of(model.network, model.config)
    axes: dict[int, Any] = {0: "batch"}
    if config.preparation.size is None:
        axes |= {2: "height", 3: "width"}
    names = {"logits": True, "features": model.tap, "depth": config.instances}
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists operators that are not used
    with atomic(path, overwrite=overwrite) as partial, evaluating(model):
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                model,
                (trial_images(model.network, config).repeat(2, 1, 1, 1),),
                input_names=["images"],
                output_names=[name for name, present in names.items() if present],
                dynamic_shapes=(axes,),
                dynamo=True,
                verbose=False,
            )
        assert program is not None
        program.model.graph.metadata_props.clear()
        for node in program.model.graph.all_nodes():
            node.metadata_props.clear()  # stack traces, which hold absolute paths
        preprocessing = json.dumps(_described(config, padding))
        program.model.metadata_props.update(preprocessing=preprocessing, refiner=options)
        program.save(partial, external_data=False)
