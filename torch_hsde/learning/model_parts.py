"""What learning and saving need of a model. `HSDE` calls both, so neither may import it."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol, Self

from torch import Tensor, nn

from torch_hsde.averages import ConditionAverages
from torch_hsde.heads.base import Head
from torch_hsde.heads.guide import Guide
from torch_hsde.inference.engine import Engine
from torch_hsde.inference.gains import Gains
from torch_hsde.inference.signature import Signature
from torch_hsde.posterior import HeldOut
from torch_hsde.process.catalogue import Catalogue
from torch_hsde.process.latent import LatentProcess


class ModelParts(Protocol):
    """See `HSDE`."""

    dt: float
    head: Head
    process: LatentProcess
    engine: Engine
    catalogue: Catalogue | None
    guide: Guide | None
    gains: Gains | None
    explained_variance: Tensor
    initialized: Tensor
    finished: Tensor
    signature: Signature
    held_out: HeldOut | None
    averages: Sequence[ConditionAverages]
    channel_names: list[str] | None

    @property
    def latent_dim(self) -> int: ...

    @property
    def num_channels(self) -> int: ...

    @property
    def input_names(self) -> list[str]: ...

    def settings(self) -> dict[str, Any]: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state_dict: dict[str, Any], strict: bool = True) -> object: ...

    def double(self) -> Self: ...

    def named_parameters(self) -> Iterator[tuple[str, nn.Parameter]]: ...
