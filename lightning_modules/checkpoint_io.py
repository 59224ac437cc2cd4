"""Gives checkpoints the guarantees of a saved model."""

from typing import Any

from lightning.pytorch.plugins import TorchCheckpointIO

from torch_hsde import storage


def is_remote(path: Any) -> bool:
    return "://" in str(path)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Renames a finished file into place, and explains a file that is damaged or newer.

    Lightning's own writer moves the file from the temporary folder, which across disks is a plain copy.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if is_remote(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            storage.save_atomically(checkpoint, path)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if is_remote(path) or kwargs.get("weights_only") is False:
            return super().load_checkpoint(path, *args, **kwargs)
        contents = storage.read_file(path)
        if "state_dict" not in contents:
            raise ValueError(
                f"{path} is a saved model, not a checkpoint; pass HSDEModule(load(path)) and no ckpt_path."
            )
        return contents
