"""The nodes that carry a calibration to another machine: as a file, or as text in the workflow."""

from __future__ import annotations

import itertools
from contextlib import suppress
from pathlib import Path
from typing import Any

import folder_paths
from torch import Tensor

from ...sigmas import Calibration, calibration_from_text, load_calibration, save_calibration
from ...sigmas.store.catalogue import list_stored
from ...sigmas.store.key import CALIBRATION
from .. import host, inputs, status
from .catalogue_node import entry_named, label_of
from .sampler import as_sampler, calibration_of

FOLDER = "calibrations"
_Outputs = tuple[Any, Tensor, str]


def _files() -> dict[str, Path]:
    """Every calibration file by its name in the dropdown. Downloaded ones win a shared name."""
    folders = [Path(folder_paths.get_output_directory()), Path(folder_paths.models_dir)]
    return {
        path.relative_to(folder / FOLDER).as_posix(): path
        for folder in folders
        for path in (folder / FOLDER).rglob("*.safetensors")
    }


def _path(file: str) -> Path:
    if path := _files().get(file):
        return path
    if entry := entry_named(file):
        return entry.path
    raise ValueError(
        f"There is no calibration {file!r}. Pick another, or put its file in models/{FOLDER}."
    )


class _CalibrationSource:
    FUNCTION = "load"
    RETURN_TYPES = ("SAMPLER", "SIGMAS", "STRING")
    RETURN_NAMES = ("sampler", "sigmas", "report")

    @staticmethod
    def outputs(calibration: Calibration) -> _Outputs:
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
        return {"required": {"file": inputs.choice([*sorted(_files()), *stored], tooltip)}}

    @classmethod
    def VALIDATE_INPUTS(cls, file: str | None) -> bool | str:
        """In place of ComfyUI's own check, since a label changes when it is done again."""
        try:
            return file is None or bool(_path(file))  # None when it comes by a link
        except ValueError as error:
            return str(error)

    @classmethod
    def IS_CHANGED(cls, file: str) -> int:
        return _path(file).stat().st_mtime_ns

    def load(self, file: str) -> _Outputs:
        return self.outputs(load_calibration(_path(file)))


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
        for count in itertools.count(1):
            path = folder / f"{name.strip()}_{count:03}.safetensors"
            with suppress(FileExistsError):
                save_calibration(calibration, path)
                break
        status.tell(f"Saved {FOLDER}/{path.name} in the output folder.")
        return ()
