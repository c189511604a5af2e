"""The weights of a frozen encoder, as its makers published them."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Source:
    name: str  # on the hub, or a folder's path
    config: dict[str, Any]
    tensors: dict[str, Tensor]  # in float16, so that a self-contained model gives the same result

    @cached_property
    def digest(self) -> str:
        """SHA-256 over the sorted SHA-256 of each tensor. Their names may change; values not."""
        parts = (
            hashlib.sha256(tensor.contiguous().numpy().data) for tensor in self.tensors.values()
        )
        return hashlib.sha256(b"".join(sorted(part.digest() for part in parts))).hexdigest()

    def __deepcopy__(self, _: object) -> Self:
        return self
