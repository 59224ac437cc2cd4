import pytest
import torch

from lightning_modules import TrialDataModule
from lightning_modules.loaders import TrialLoader, as_batch
from torch_hsde import GaussianHead
from torch_hsde.analysis.cosmoothing import folds_for, hide
from torch_hsde.data.batches import TrialBatch, group_by_length
from torch_hsde.learning.training_set import Team


def numbered_trials(count):
    return [torch.full((3 + index % 4, 2), float(index)) for index in range(count)]


def numbers(loader):
    return [[int(trial[0, 0]) for trial in batch[0].trials] for batch in loader]


def test_each_trial_is_either_trained_or_validated_on_and_all_are_predicted_in_order():
    data = TrialDataModule(numbered_trials(20))
    (train,), (val,) = numbers(data.train_dataloader()), numbers(data.val_dataloader())
    assert len(val) == 2
    assert sorted(train + val) == list(range(20))
    assert numbers([batch] for batch in data.predict_dataloader()) == [list(range(20))]


def test_a_single_trial_hides_entries_from_training():
    z = torch.arange(400.0).view(100, 4)
    data = TrialDataModule(z, val_fraction=0.2)
    train, val = (next(iter(loader))[0] for loader in (data.train_dataloader(), data.val_dataloader()))
    hidden = train.trials[0].isnan()
    assert hidden.float().mean(0).tolist() == pytest.approx([0.2] * 4)
    assert torch.equal(val.trials[0].isnan(), hidden)
    assert torch.equal(val.targets[0].isnan(), ~hidden)
    assert torch.equal(val.targets[0][hidden], z[hidden])


@pytest.mark.parametrize("channels", [1, 3, 8])
def test_hiding_leaves_something_to_see_and_something_to_score(channels):
    folds = [hide(TrialBatch([torch.ones(16, channels)]), fold) for fold in folds_for(GaussianHead(channels, 1))]
    for (visible,), (target,), *_ in folds:
        assert torch.equal(visible.isnan(), ~target.isnan())
        assert visible.isnan().float().mean() == 0.25
    assert sum(fold.targets[0].nan_to_num() for fold in folds).eq(1).all()


def test_processes_share_each_batch_and_keep_their_trials():
    data = TrialBatch(numbered_trials(7))

    def batch(step, *process):
        return numbers(TrialLoader({0: data}, 3, Team(*process), seed=0, step=lambda: step))[0]

    whole = [batch(step) for step in range(6)]
    shares = [[batch(step, rank, 2) for step in range(6)] for rank in range(2)]
    assert [sorted(a + b) for a, b in zip(*shares, strict=True)] == [sorted(part) for part in whole]
    assert sorted(n for part in whole[:3] for n in part) == list(range(7))
    assert whole[:3] != whole[3:]
    assert not {n for part in shares[0] for n in part} & {n for part in shares[1] for n in part}


def test_very_ragged_trials_are_not_padded_together():
    trials = [torch.zeros(length, 1) for length in [10] * 500 + [100_000] + [20] * 500]
    groups = group_by_length(trials)
    padded = sum(len(group) * max(len(trials[index]) for index in group) for group in groups)
    assert sorted(index for group in groups for index in group) == list(range(1001))
    assert padded < 2.2 * sum(map(len, trials))
    batches = [batch.trials for batch in TrialDataModule(trials).predict_dataloader()]
    assert sum(len(batch) * max(map(len, batch)) for batch in batches) < 3 * sum(map(len, trials))


def test_every_form_of_batch_gives_the_same_trials():
    z, lengths = torch.rand(2, 5, 3), torch.tensor([5, 2])
    z[1, 2:] = 0
    for batch in ((z, lengths), {"z": z, "lengths": lengths, "label": "a"}, [z[0], z[1, :2]]):
        torch.testing.assert_close(as_batch(batch).trials, [z[0], z[1, :2]])
    for batch in (z, [z], {"z": z.numpy()}):
        torch.testing.assert_close(as_batch(batch).trials, list(z))


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ((torch.arange(30.0).view(2, 5, 3), torch.tensor([1, 2])), "Leave labels out"),
        ((torch.ones(2, 5, 3), torch.ones(2, 5, 2)), "lengths must hold"),
        ((torch.ones(2, 5, 3), torch.tensor([0, 1])), "lengths must hold"),
        (torch.ones(5, 3), r"shape \(5, 3\)"),
        ({"spikes": torch.ones(2, 5, 3)}, "keys"),
    ],
)
def test_other_batches_are_refused(batch, message):
    with pytest.raises(ValueError, match=message):
        as_batch(batch)


def test_validation_trials_need_the_same_channels():
    with pytest.raises(ValueError, match="val_trials have 3 channels"):
        TrialDataModule(numbered_trials(2), val_trials=torch.ones(4, 3))
