import os
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch

from torch_hsde import HSDE, Events, GaussianHead, LatentEncoder, Marks, PoissonHead, RaoBlackwellFilter, Waits, load
from torch_hsde.data.simulators import spikes
from torch_hsde.saving.atomic import write_atomically
from torch_hsde.saving.package import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "fixtures"
Z = spikes(num_trials=2, num_steps=15, num_channels=5).observations


class OwnHead(PoissonHead):
    pass


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def started(head=None, **options):
    return HSDE(head or PoissonHead(5, 2), 0.02, **options).initialize(Z)


def latents(model):
    return model(Z, generator=torch.Generator().manual_seed(0)).mean


@pytest.fixture
def saved(tmp_path):
    started().save(tmp_path / "model.pt")
    return tmp_path / "model.pt"


@pytest.mark.parametrize(
    "build",
    [
        lambda: started(engine=RaoBlackwellFilter(32), marks="per_event", sigma_x="shared"),
        lambda: started(GaussianHead(5, 2, noise="full")).double(),
        lambda: started(GaussianHead(5, 2, weight=np.eye(5, 2), bias=0, noise_variance=np.full(5, 0.3))),
        lambda: started(
            waits=Waits(per_event=np.True_, shape_prior=torch.distributions.Gamma(4.0, 1.0)),
            marks=Marks(np.str_("independent"), mean=[np.float32(0), np.float64(1)]),
            sigma_y=[np.float64(0.1), np.float64(0.2)],
        ),
    ],
    ids=["per event", "float64", "known head", "numpy scalars"],
)
def test_a_loaded_model_is_the_saved_one(build, tmp_path):
    model = build()
    model.process.waits.log_shape.requires_grad_(False)
    model.save(tmp_path / "new folder" / "model.pt")
    random_state = torch.get_rng_state()
    loaded = load(tmp_path / "new folder" / "model.pt")
    assert torch.equal(torch.get_rng_state(), random_state)
    torch.testing.assert_close(latents(loaded), latents(model), rtol=0, atol=0)
    assert loaded.settings() == model.settings()
    assert [(name, p.requires_grad) for name, p in loaded.named_parameters()] == [
        (name, p.requires_grad) for name, p in model.named_parameters()
    ]


def test_a_fresh_process_opens_the_files_without_this_package(saved):
    code = (
        "import sys, torch\n"
        "for path in sys.argv[1:]: assert torch.load(path, weights_only=True)['hsde']['format_version']\n"
        "assert not {'torch_hsde', 'lightning'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, saved, FIXTURES / "v1" / "checkpoint.ckpt"], check=True)


def test_a_head_of_ones_own_must_be_given(tmp_path):
    model = started(OwnHead(5, 2))
    model.save(tmp_path / "own.pt")
    with pytest.raises(ValueError, match=r"pass head=OwnHead"):
        load(tmp_path / "own.pt")
    with pytest.raises(ValueError, match="do not fit"):
        load(tmp_path / "own.pt", head=OwnHead(6, 2))
    assert torch.equal(latents(load(tmp_path / "own.pt", head=OwnHead(5, 2))), latents(model))


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        load(saved)


def test_a_flipped_bit_is_refused(saved):
    content = bytearray(saved.read_bytes())
    content[content.index(load(saved).head.weight.detach().numpy().tobytes())] ^= 1
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        load(saved)


def test_a_newer_file_is_refused(saved):
    contents = torch.load(saved)
    contents["hsde"]["format_version"] += 1
    torch.save(contents, saved)
    with pytest.raises(ValueError, match="upgrade torch-hsde"):
        load(saved)


@pytest.mark.parametrize("contents", [torch.zeros(3), {"weight": torch.zeros(3)}, {"hsde": 1}])
def test_another_programs_file_is_refused(tmp_path, contents):
    torch.save(contents, tmp_path / "other.pt")
    with pytest.raises(ValueError, match="holds no torch-hsde model"):
        load(tmp_path / "other.pt")


def test_pickled_code_is_never_run(tmp_path):
    torch.save({"hsde": LeavesAMark(tmp_path / "mark")}, tmp_path / "code.pt")
    with pytest.raises(ValueError, match="pickled code"):
        load(tmp_path / "code.pt")
    assert not (tmp_path / "mark").exists()


def test_an_interrupted_save_leaves_the_old_file(saved, monkeypatch):
    def fail_halfway(contents, file):
        file.write(b"half")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(torch, "save", fail_halfway)
    with pytest.raises(OSError, match="No space"):
        started().save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("name", ["model.pt", "checkpoint.ckpt"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_the_files_of_every_version_give_their_outputs(version, name):
    path = FIXTURES / f"v{version}" / name
    expected = {key: torch.from_numpy(value) for key, value in np.load(path.with_suffix(".npz")).items()}
    model = load(path)
    posterior = model(expected["z"], events=Events._make(expected[field] for field in Events._fields))
    outputs = {"mean": posterior.mean, "std": posterior.std, "rates": model.predict(posterior)}
    torch.testing.assert_close(outputs, {key: expected[key] for key in outputs}, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_file_keeps_its_permissions_and_so_does_its_unfinished_successor(saved, mode):
    if os.geteuid() == 0:
        os.chown(saved, 4321, 4321)
    saved.chmod(mode)
    before = saved.stat()
    with write_atomically(saved) as partial:
        unfinished = partial.stat()
    started().save(saved)
    for now in (unfinished, saved.stat()):
        assert (now.st_mode, now.st_uid, now.st_gid) == (before.st_mode, before.st_uid, before.st_gid)


def test_a_file_that_cannot_keep_its_group_becomes_private(saved, monkeypatch):
    def refuse(*_):
        raise PermissionError

    saved.chmod(0o660)
    monkeypatch.setattr(os, "chown", refuse)
    started().save(saved)
    assert saved.stat().st_mode & 0o777 == 0o600


def test_a_new_file_has_the_usual_permissions_and_a_read_only_one_is_kept(saved, monkeypatch):
    (usual := saved.with_name("usual")).touch()
    assert saved.stat().st_mode == usual.stat().st_mode
    monkeypatch.setattr(os, "access", lambda *_: False)  # since root may write to anything
    with pytest.raises(PermissionError, match=r"usual'$"):
        started().save(usual)
    assert not usual.read_bytes()


class Network(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = LatentEncoder(HSDE(GaussianHead(5, 2), 0.02))


def test_float64_values_are_never_rounded_unasked(tmp_path):
    wide, narrow = Network().double(), Network()
    narrow.load_state_dict(wide.state_dict())  # these began as float32, so nothing is lost
    wide.encoder.model.initialize(Z.double() + 1e9)
    torch.save({"state_dict": wide.state_dict(), "pytorch-lightning_version": "2.5.0"}, tmp_path / "wide.ckpt")
    for attempt in (
        lambda: narrow.load_state_dict(wide.state_dict()),
        lambda: narrow.encoder.model.load_state_dict(dict(wide.encoder.model.state_dict())),
        lambda: narrow.encoder.model.head.load_state_dict(wide.encoder.model.head.state_dict()),
        lambda: Network.load_from_checkpoint(tmp_path / "wide.ckpt"),
    ):
        with pytest.raises(ValueError, match=r"float64.*would round.*\.double\(\)"):
            attempt()
    assert not narrow.encoder.model.initialized
    for network, assign in ((Network().double(), False), (Network(), True)):
        network.load_state_dict(wide.state_dict(), assign=assign)
        assert network.encoder.model.head.bias.equal(wide.encoder.model.head.bias)


def test_a_given_bias_in_raw_units_is_not_rounded(tmp_path):
    HSDE(GaussianHead(2, 1, bias=1e7 + 0.25), 0.1).save(tmp_path / "model.pt")
    model = load(tmp_path / "model.pt")
    assert model.head.bias.tolist() == [1e7 + 0.25] * 2 and model.process.basis.dtype == torch.float64
