"""A short fit without some of the data, which gives a model of all of it a held-out score.

It starts afresh, since a model that has once seen a trial takes many epochs to forget it.
"""

import copy
from dataclasses import replace
from typing import Any

from torch_hsde import HSDE
from torch_hsde.analysis.sampling import quietly
from torch_hsde.data.grouping import INFERENCE_STEPS
from torch_hsde.learning.catalogue.building import learn_dynamics
from torch_hsde.learning.coverage import sample_of_pieces
from torch_hsde.learning.em import DayLearner, ExpectationMaximization, merge
from torch_hsde.learning.initialization import initialize
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.saving.package import pack, untrained
from torch_hsde.schedules import SECOND_FIT_STEPS, one_budget, second_fit_epochs


def fit_briefly(days: TrainingSet, epochs: int, seed: int, inherited: dict[str, Any]) -> dict[int, HSDE]:
    """New models like those of `days`, whose own fit took that many `epochs`. All their processes must call it."""
    fitted = next(iter(days.models.values())).process
    data = {
        day: sample_of_pieces(own, fitted.dt, SECOND_FIT_STEPS, fitted.input_steps) for day, own in days.data.items()
    }
    models = {
        number: untrained(HSDE, pack(own), engine=own.engine).to(own.process.basis)
        for number, own in days.models.items()
    }
    first, is_given = next(iter(models.values())), days.conditions and days.conditions.given
    process = copy.deepcopy(fitted) if is_given else first.process
    for model in models.values():
        model.process = process
    days = replace(days, models=models, data=data)
    with quietly(first), one_budget():
        initialize(days)
        learners = [DayLearner(model, data[number].num_steps) for number, model in days.models.items()]
        em = ExpectationMaximization(learners, days.sum(lambda day: data[day].num_steps), days.total, days.conditions)
        for epoch in range(second_fit_epochs(epochs)):
            parts = (em.expect_trials(own, seed + epoch, day, INFERENCE_STEPS) for day, own in enumerate(data.values()))
            em.maximize(*(merge(list(own)) for own in parts))
        if first.catalogue is not None or first.guide is not None:
            learn_dynamics(days, seed, inherited)
    return days.models
