"""Finished renders, kept in a folder by the graph that made them, so that a run can resume."""

from __future__ import annotations

import base64
import hashlib
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from PIL import Image, PngImagePlugin

from ..installation import pack_version
from .workflow import Graph

_FACTS = "optimized-sigmas"


@dataclass(frozen=True)
class Stage:
    """What one sampler reported. `passes` are for one image, and calibration's for the batch.

    `latent` holds values of its output, as base64 float32, from the same places in every run.
    `stated_error` is Speed Up's own estimate, and `source` says where our plan came from.
    """

    sampler: str
    sigmas: list[float]
    seed: int
    flow: bool
    passes: float
    seconds: float
    calibration_passes: float
    calibration_seconds: float
    stored_calibration_passes: float
    warnings: list[str]
    latent: str
    pay_off: str = ""
    last_message: str = ""
    family: str = ""
    parameters: int = 0
    shape: Sequence[int] = ()
    calls: int = 0
    stated_error: float | None = None
    source: str | None = None

    @property
    def steps(self) -> int:
        return max(len(self.sigmas) - 1, 0)

    @property
    def finishes(self) -> bool:
        return self.steps > 0 and self.sigmas[-1] <= 0.01 * self.sigmas[0]


@dataclass(frozen=True)
class Render:
    """`picture` is a PNG of up to three frames side by side, and `stages` are by node id."""

    picture: Path
    stages: Mapping[str, Stage]

    @property
    def seed(self) -> int:
        return next(iter(self.stages.values())).seed

    @property
    def calls(self) -> int:
        return sum(stage.calls for stage in self.stages.values())

    @property
    def stated_error(self) -> float | None:
        """The highest figure that Speed Up stated for any of the samplers."""
        stated = (stage.stated_error for stage in self.stages.values())
        return max((each for each in stated if each is not None), default=None)

    @property
    def passes(self) -> float:
        return sum(stage.passes for stage in self.stages.values())

    @property
    def seconds(self) -> float:
        return sum(stage.seconds for stage in self.stages.values())

    def latent(self) -> np.ndarray:
        *_, last = self.stages.values()
        return np.frombuffer(base64.b64decode(last.latent), "<f4")

    def pixels(self) -> np.ndarray:
        with Image.open(self.picture) as image:
            return np.asarray(image)


def side_by_side(frames: Sequence[bytes]) -> np.ndarray:
    return np.hstack([np.asarray(Image.open(io.BytesIO(each)).convert("RGB")) for each in frames])


@dataclass(frozen=True)
class Renders:
    folder: Path

    def find(self, graph: Graph) -> Render | None:
        """A damaged file counts as not rendered."""
        path = self._path(graph)
        try:
            with Image.open(path) as image:
                image.load()
                facts = json.loads(image.info[_FACTS])
            return Render(path, {node_id: Stage(**each) for node_id, each in facts.items()})
        except (OSError, SyntaxError, ValueError, KeyError, TypeError):
            return None

    def keep(self, graph: Graph, pixels: np.ndarray, stages: Mapping[str, Stage]) -> Render:
        path, facts = self._path(graph), PngImagePlugin.PngInfo()
        facts.add_text(_FACTS, json.dumps({i: asdict(stage) for i, stage in stages.items()}))
        unfinished = path.with_suffix(".part")
        Image.fromarray(pixels).save(unfinished, "PNG", pnginfo=facts, compress_level=3)
        unfinished.replace(path)
        return Render(path, stages)

    def _path(self, graph: Graph) -> Path:
        # Another release may plan otherwise, and its renders would give a false verdict.
        made_by = json.dumps([pack_version(), graph], sort_keys=True)
        digest = hashlib.sha256(made_by.encode()).hexdigest()
        return self.folder / f"{digest[:24]}.png"
