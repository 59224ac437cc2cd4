"""Builds the days' models around one latent process."""

import copy
from dataclasses import replace

from lightning_modules.days.data_module import DaysDataModule
from lightning_modules.em.options import DEFAULT_LATENT_DIM, ModelOptions
from torch_hsde import HSDE, Head, LikelihoodHead
from torch_hsde.data.names import counted
from torch_hsde.heads.groups import all_have_loadings, has_given_loadings, head_options, likelihood_of


def build_models(choices: ModelOptions, data: DaysDataModule) -> dict[int, HSDE]:
    """Those of this process's days by their numbers, not yet initialised."""
    fitted, choices = data.fitted, _with_dimension(choices, data)
    suited = {number: day.recording.head for number, day in data.days.items()}
    is_mixed = not isinstance(choices.head, str) and len(set(data.of_all_days(suited))) > 1

    def make_head(number: int) -> Head:
        train = data.days[number].train
        if fitted and (channels := train.trials[0].shape[1]) < fitted.latent_dim:
            raise ValueError(
                f"The new day has {counted(channels, 'channel')}, too few for the model's {fitted.latent_dim} latents; "
                f"read more of them, or fit the model again with `latent_dim` {channels} or less."
            )
        own = choices.for_day(number, suited[number], fitted.head if fitted else None, is_mixed)
        head = own.make_head(train, suited[number], data.dt)
        if not all_have_loadings(head) or has_given_loadings(head) or head.num_channels != train.trials[0].shape[1]:
            raise ValueError(
                "Days are aligned through their loadings, so each needs a head for its own channels that learns those; "
                "give `head` as a name, a Likelihood, or a GroupedHead of built-in heads and LikelihoodHeads."
            )
        head.dt = data.dt
        return head

    heads = data.for_own_days(make_head)
    if fitted:
        first = copy.deepcopy(fitted).cpu()
        first.engine, first.validation_score, first.held_out = choices.engine or first.engine, None, None
    else:
        first = choices.make_model(next(iter(heads.values())), data.dt, data.input_options, data.guide_ranges)
    models = {}
    for number, head in heads.items():
        models[number] = copy.deepcopy(first, {id(first.process): first.process, id(first.head): head})
        models[number].to(first.process.basis.dtype).channel_names = data.days[number].all.channel_names
    return models


def _with_dimension(choices: ModelOptions, data: DaysDataModule) -> ModelOptions:
    """With the `latent_dim` of all days. One `LikelihoodHead` stands for its likelihood on each day's channels."""
    head, dim = choices.head, data.fitted.latent_dim if data.fitted else choices.latent_dim
    heads = [own for own in (head if isinstance(head, list | tuple) else [head]) if isinstance(own, Head)]
    if isinstance(head, list | tuple) and len(head) != len(data.sources):
        raise ValueError(
            f"`head` has {counted(len(head), 'item')} for {counted(len(data.sources), 'day')}; give one each."
        )
    if isinstance(head, LikelihoodHead) and (likelihood := likelihood_of(head)):
        replace(choices, latent_dim=dim).require_same_head(head)
        if head.weight.requires_grad and head.bias.requires_grad and head.screen_artefacts:
            choices = replace(choices, head=likelihood, manifold=head_options(head)["manifold"])
    if dim is None:
        dim = heads[0].latent_dim if heads else min(DEFAULT_LATENT_DIM, *(size.channels for size in data.sizes))
    return replace(choices, latent_dim=dim)
