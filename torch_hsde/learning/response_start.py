"""Starts a model that may have inputs."""

from typing import Any

from torch_hsde.data.inputs import inputs_for
from torch_hsde.learning.initialization import initialize
from torch_hsde.parts import ModelParts


def initialize_with_inputs(model: ModelParts, data: Any, inputs: Any) -> None:
    """See `HSDE.initialize`. The rest of the model starts as it would without inputs."""
    process, response, values = model.process, model.process.response, inputs_for(model.input_names, data, inputs)
    process.response = None
    try:
        initialize(model, data)
    finally:
        process.response = response
    if response and values and response.weight.requires_grad:
        response.start_from(values)
