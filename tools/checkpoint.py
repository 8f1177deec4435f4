"""Downloads the public checkpoint that the demo, the playground and the benchmarks run."""

from __future__ import annotations

from pathlib import Path

from huggingface_hub import hf_hub_download
from huggingface_hub.errors import LocalEntryNotFoundError

# Ho, Jain and Abbeel (2020), under the Apache 2.0 licence.
REPOSITORY = "google/ddpm-cifar10-32"
NAME = "ddpm-cifar10"
_FILES = ("config.json", "diffusion_pytorch_model.safetensors")


class DownloadError(RuntimeError):
    pass


def _file(name: str) -> str:
    try:
        return hf_hub_download(REPOSITORY, name, local_files_only=True)
    except LocalEntryNotFoundError:
        return hf_hub_download(REPOSITORY, name)


def download() -> Path:
    """The checkpoint's folder in Hugging Face's cache. Only a missing file is asked for."""
    try:
        paths = [_file(name) for name in _FILES]
    except Exception as error:  # the hub's, the network library's or the disk's
        # The hub words every failure to connect alike, and keeps the real one as the cause.
        cause = error.__cause__ if isinstance(error, LocalEntryNotFoundError) else None
        reason = " ".join(str(cause or error).split())
        raise DownloadError(f"Could not download {REPOSITORY} (143 MB): {reason}") from error
    return Path(paths[-1]).parent
