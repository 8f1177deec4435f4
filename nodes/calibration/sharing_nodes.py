"""The nodes that carry a calibration to another machine: as a file, or as text in the workflow."""

from __future__ import annotations

import glob
import itertools
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import folder_paths
from torch import Tensor

from ...sigmas import (
    Calibration,
    calibration_from_text,
    calibration_to_text,
    load_calibration,
    save_calibration,
)
from ...sigmas.store.carried import carried_from_text
from ...sigmas.store.catalogue import list_stored
from ...sigmas.store.key import CALIBRATION
from .. import host, inputs, status
from ..api_graph import digest
from ..jobs import follow_plan, plans_further_on
from .catalogue_node import NONE, entry_named, label_of
from .sampler import as_sampler, calibration_of

FOLDER = "calibrations"
# A file's name may have 255 bytes, and a Japanese letter takes three.
_MOST_NAME_BYTES = 200
_Outputs = tuple[Any, Tensor, str]


def _files() -> dict[str, Path]:
    """Every calibration file by its name in the dropdown. Downloaded ones win a shared name."""
    folders = [Path(folder_paths.get_output_directory()), Path(folder_paths.models_dir)]
    return {
        path.relative_to(folder / FOLDER).as_posix(): path
        for folder in folders
        for path in (folder / FOLDER).rglob("*.safetensors")
    }


def _path(file: str | None) -> Path | None:
    if not isinstance(file, str):
        return None
    if path := _files().get(file):
        return path
    return entry.path if (entry := entry_named(file)) else None


def _from_image() -> tuple[str, Calibration] | None:
    """Returns the first sampler after the running node whose image has a calibration, and that."""
    for holder, plans in plans_further_on().items():
        for text in plans:
            with suppress(ValueError):
                if isinstance(learnt := carried_from_text(text).learnt, Calibration):
                    return holder, learnt
    return None


class _CalibrationSource:
    FUNCTION = "load"
    RETURN_TYPES = ("SAMPLER", "SIGMAS", "STRING")
    RETURN_NAMES = ("sampler", "sigmas", "report")

    @staticmethod
    def outputs(calibration: Calibration, remark: str = "") -> _Outputs:
        status.show(f"{remark} {calibration.report.verdict}".strip())
        return as_sampler(calibration), calibration.sigmas, str(calibration.report)


class CalibrationFromText(_CalibrationSource):
    DESCRIPTION = "A calibration kept in the workflow, so that whoever opens it need not calibrate."
    SEARCH_ALIASES = inputs.aliases("calibration", "paste", "import")

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        tooltip = "Paste the text output of Calibrate Sampler."
        return {"required": {"text": inputs.text("", tooltip, multiline=True)}}

    def load(self, text: str) -> _Outputs:
        return self.outputs(calibration_from_text(text))


class LoadCalibration(_CalibrationSource):
    DESCRIPTION = f"Loads a calibration that was made here, or a file from models/{FOLDER}."
    SEARCH_ALIASES = inputs.aliases("calibration", "load", "import")

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        stored = map(label_of, reversed(list_stored(host.cache(), CALIBRATION)))
        tooltip = "A saved file, or a calibration that was made on this machine."
        choices = [*sorted(_files()), *stored] or [NONE]
        return {"required": {"file": inputs.choice(choices, tooltip)}}

    @classmethod
    def VALIDATE_INPUTS(cls, file: str | None) -> bool:
        """A label changes when it is done again, and an image's plan may stand in for a file."""
        return True

    @classmethod
    def IS_CHANGED(cls, file: str | None = None) -> int | str:
        return path.stat().st_mtime_ns if (path := _path(file)) else digest(plans_further_on())

    def load(self, file: str | None) -> _Outputs:
        if path := _path(file):
            return self.outputs(load_calibration(path))
        if file in (None, "", NONE):
            raise ValueError(
                f"No calibration is picked. Pick one in `file`. If there is none, put a file in "
                f"models/{FOLDER}, or make one with Calibrate Sampler."
            )
        if (carried := _from_image()) is None:
            raise ValueError(
                f"There is no calibration {file!r}. Pick another, or put its file in "
                f"models/{FOLDER}."
            )
        holder, calibration = carried
        follow_plan(holder)
        return self.outputs(calibration, "That file is not here, so this is the image's own plan.")


class SaveCalibration:
    DESCRIPTION = f"Writes a calibration to output/{FOLDER}. It never overwrites a file."
    SEARCH_ALIASES = inputs.aliases("calibration", "save", "export", "share")
    FUNCTION = "save"
    OUTPUT_NODE = True
    RETURN_TYPES = ()

    @classmethod
    def INPUT_TYPES(cls) -> inputs.Inputs:
        return {
            "required": {
                "sampler": inputs.link("SAMPLER", "The sampler from Calibrate Sampler."),
                "name": inputs.text("calibration", "The file's name. A number is added to it."),
            }
        }

    @classmethod
    def IS_CHANGED(cls, **_: Any) -> str:
        """It always runs, since its file may have been moved or deleted."""
        return uuid.uuid4().hex

    def save(self, sampler: Any, name: str) -> tuple[()]:
        calibration = calibration_of(sampler)
        if calibration is None:
            raise ValueError(
                "This sampler holds no calibration. Link one from Calibrate Sampler; if it is "
                "linked, its report says why it could not calibrate."
            )
        if not 0 < len(name.strip()) <= 100 or set(name) & set('/\\:*?"<>|\0\n'):
            raise ValueError(f"name is {name[:40]!r}; use a short file name, with no folder.")
        folder = Path(folder_paths.get_output_directory()) / FOLDER
        folder.mkdir(parents=True, exist_ok=True)
        stem = name.strip().encode(errors="replace")[:_MOST_NAME_BYTES].decode(errors="ignore")
        as_saved = calibration_from_text(calibration_to_text(calibration))
        for path in sorted(folder.glob(f"{glob.escape(stem)}_*.safetensors")):
            with suppress(ValueError, OSError):
                if (
                    path.stem.removeprefix(f"{stem}_").isdigit()
                    and load_calibration(path) == as_saved
                ):
                    status.show(f"Nothing was written, because {FOLDER}/{path.name} holds it.")
                    return ()
        for count in itertools.count(1):
            path = folder / f"{stem}_{count:03}.safetensors"
            with suppress(FileExistsError):
                save_calibration(calibration, path)
                break
        status.tell(f"Saved {FOLDER}/{path.name} in the output folder.")
        return ()
