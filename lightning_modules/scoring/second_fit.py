"""A short fit outside the Trainer, on a bounded sample of the data."""

from dataclasses import replace
from typing import Any

from torch_hsde.data.batches import INFERENCE_STEPS
from torch_hsde.learning.catalogue.building import quietly
from torch_hsde.learning.coverage import sample_of_pieces
from torch_hsde.learning.em import DayLearner, ExpectationMaximization, merge
from torch_hsde.learning.finishing import begin, finish
from torch_hsde.learning.initialization import initialize
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.schedules import SECOND_FIT_STEPS, one_budget, second_fit_epochs


def fit_briefly(days: TrainingSet, epochs: int, seed: int, inherited: dict[str, Any]) -> None:
    """Fits the new models of `days`, for a part of that many `epochs`. All their processes must call it."""
    first = next(iter(days.models.values()))
    lead = first.process.input_steps
    data = {day: sample_of_pieces(trials, first.dt, SECOND_FIT_STEPS, lead) for day, trials in days.data.items()}
    days = replace(days, data=data)
    with quietly(first), one_budget():
        initialize(days)
        for day, model in days.models.items():
            begin(model, data[day])
        learners = [DayLearner(model, data[day].num_steps) for day, model in days.models.items()]
        em = ExpectationMaximization(learners, days.sum(lambda day: data[day].num_steps), days.total, days.conditions)
        for epoch in range(second_fit_epochs(epochs)):
            groups = [
                list(em.expect_trials(trials, seed + epoch, day, INFERENCE_STEPS))
                for day, trials in enumerate(data.values())
            ]
            em.maximize(*map(merge, groups))
        finish(days, seed, inherited)
