"""Built-in heads once held their likelihoods' values themselves, and what was saved then still opens."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

from tests.heads.examples import DT
from tests.heads.likelihoods import Gamma
from torch_hsde import (
    HSDE,
    EventsHead,
    GaussianHead,
    GroupedHead,
    LatentEncoder,
    LikelihoodHead,
    NegativeBinomialHead,
    PoissonHead,
    load,
)


def older(name):
    return name.replace("likelihood.", "")


def every_kind():
    heads = [PoissonHead(2, 1), NegativeBinomialHead(2, 1), EventsHead(2, 1), GaussianHead(2, 1, noise="full")]
    return HSDE(GroupedHead(heads), DT, guide=1)


@pytest.fixture
def model():
    model = every_kind()
    model.head.heads[0].likelihood.overdispersion = torch.ones(2)
    for name, values in model.state_dict().items():
        if "likelihood" in name:
            values.uniform_(2, 3)
    return model


def test_a_networks_state_dict_loads(model):
    network, new = torch.nn.Sequential(model), torch.nn.Sequential(every_kind())
    new.load_state_dict({older(name): values for name, values in network.state_dict().items()})
    assert_close(dict(new.state_dict()), dict(network.state_dict()))


def test_a_heads_own_state_dict_loads(model):
    for head, new in zip(model.head.heads, every_kind().head.heads, strict=True):
        copies = {"share": torch.ones(2)} if isinstance(head, GaussianHead) else {}
        new.load_state_dict({older(name): values for name, values in head.state_dict().items()} | copies)
        assert_close(dict(new.state_dict()), dict(head.state_dict()))


@pytest.mark.parametrize(
    ("kind", "last"),
    [
        (GaussianHead, ["log_noise", "curve.weight"]),
        (NegativeBinomialHead, ["log_dispersion", "curve.weight"]),
        (partial(LikelihoodHead, Gamma()), ["curve.weight", "log_shape"]),
    ],
)
def test_parameters_keep_the_order_of_a_saved_optimizer(kind, last):
    encoder = LatentEncoder(HSDE(kind(2, 1, manifold="curved"), DT))
    names = [older(name).removeprefix("model.head.") for name, _ in encoder.named_parameters()]
    assert names[:4] == ["weight", "bias", *last]


def test_a_frozen_parameter_of_a_file_stays_frozen(model, tmp_path):
    model.head.heads[1].likelihood.requires_grad_(False)
    model.save(path := tmp_path / "model.pt")
    package = torch.load(path)["hsde"]
    package["state"] = {older(name): values for name, values in package["state"].items()}
    torch.save({"hsde": package | {"format_version": 2, "frozen": list(map(older, package["frozen"]))}}, path)
    frozen = [name for name, parameter in load(path).named_parameters() if not parameter.requires_grad]
    assert frozen == ["head.heads.1.likelihood.log_dispersion"]


def test_a_head_with_a_likelihood_of_ones_own_keeps_its_keys():
    head = LikelihoodHead(Gamma(), 2, 1)
    head.register_buffer("size", torch.ones(2))
    model = HSDE(head, DT)
    model.load_state_dict(model.state_dict() | {"head.size": torch.zeros(2)})
    assert not head.size.any()
