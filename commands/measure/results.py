"""Scores renders against the long run and the workflow's own, and says in plain words who won."""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ...sigmas.hosting import percent_off
from ...sigmas.hosting.comparison import LEVEL, Score, adds_noise, verdict
from .errors import latent_error, pixel_error, structure_error
from .methods import YOURS, Method
from .renders import Render, Stage


@dataclass(frozen=True)
class Result:
    """One method, with a render and its errors for each case.

    `errors` and `structure_errors` compare its image with the long run's, and `own_errors` its
    latent with that of the workflow's own render.
    """

    method: Method
    renders: Sequence[Render]
    errors: Sequence[float]
    structure_errors: Sequence[float]
    own_errors: Sequence[float]

    @property
    def score(self) -> Score:
        passes = statistics.fmean(render.passes for render in self.renders)
        return Score(statistics.fmean(self.errors), passes)

    @property
    def structure_error(self) -> float:
        return statistics.fmean(self.structure_errors)

    @property
    def own_error(self) -> float:
        return statistics.fmean(self.own_errors)

    @property
    def worst(self) -> int:
        """The number of the case that is furthest from the workflow's own render."""
        return self.own_errors.index(max(self.own_errors))

    @property
    def seconds(self) -> float:
        return statistics.median(render.seconds for render in self.renders)

    @property
    def stages(self) -> list[Stage]:
        return [stage for render in self.renders for stage in render.stages.values()]

    def wins_over(self, other: Result) -> int:
        return sum(ours < theirs for ours, theirs in zip(self.errors, other.errors, strict=True))


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """All that was found for one workflow. `prompts` has one entry for each case."""

    file: str
    model_files: Sequence[str]
    prompts: Sequence[str]
    results: Sequence[Result]
    failures: Mapping[Method, str]

    @property
    def own_stages(self) -> list[Stage]:
        (yours,) = (each for each in self.results if each.method == YOURS)
        return list(yours.renders[0].stages.values())


def scored(renders: Mapping[Method, Sequence[Render]]) -> list[Result]:
    (references,) = (each for method, each in renders.items() if method.kind == "reference")
    results = []
    for method, own in renders.items():
        errors, structure_errors, own_errors = [], [], []
        for render, reference, yours in zip(own, references, renders[YOURS], strict=True):
            images = render.pixels(), reference.pixels()
            errors.append(pixel_error(*images))
            structure_errors.append(structure_error(*images))
            own_errors.append(latent_error(render.latent(), yours.latent()))
        results.append(Result(method, own, errors, structure_errors, own_errors))
    return results


def rivals_of(ours: Result, results: Sequence[Result]) -> list[Result]:
    """Your settings, the best stock pair of as many steps, and the hardest cache to beat."""
    yours = next(result for result in results if result.method == YOURS)
    stock = [r for r in results if (r.method.kind, r.method.steps) == ("stock", ours.method.steps)]
    caches = [result for result in results if result.method.kind == "cache"]
    score = ours.score

    def advantages(cache: Result) -> tuple[int, float]:
        as_close, as_cheap = cache.score.error <= score.error, cache.score.passes <= score.passes
        return as_close + as_cheap, -cache.score.error

    caches.sort(key=advantages, reverse=True)
    return [yours, *sorted(stock, key=lambda result: result.score.error)[:1], *caches[:1]]


def verdicts(results: Sequence[Result]) -> dict[str, list[str]]:
    """Sentences under the name of each of our methods."""
    found = {}
    for ours in results:
        if ours.method.kind == "speed_up":
            found[ours.method.name] = list(_speed_up(ours, results))
        elif ours.method.kind in ("calibrated", "optimized", "paper"):
            rivals = rivals_of(ours, results)
            lines = [_against(ours, rival) for rival in rivals]
            found[ours.method.name] = [*lines, *_calibration(ours), *_warnings(ours)]
    return found


def closest_peer(ours: Result, results: Sequence[Result]) -> Result | None:
    """Of the stock pairs and caches with no more passes, the closest to the workflow's render."""
    peers = [each for each in results if each.method.kind in ("stock", "cache")]
    as_cheap = (each for each in peers if each.score.passes <= ours.score.passes)
    return min(as_cheap, key=lambda each: each.own_error, default=None)


def _speed_up(ours: Result, results: Sequence[Result]) -> Iterator[str]:
    yours = next(result for result in results if result.method == YOURS)
    if ours.score.passes >= yours.score.passes:
        said = dict.fromkeys(stage.last_message for stage in ours.stages)
        yield " ".join(["It saved nothing.", *said]).strip()
        return
    yield (
        f"{ours.score.passes:.4g} passes and {ours.seconds:.2f} s against your "
        f"{yours.score.passes:.4g} and {yours.seconds:.2f} s, and {percent_off(ours.own_error)} "
        "your own image in the mean."
    )
    if peer := closest_peer(ours, results):
        outcome = "Ours won" if ours.own_error < peer.own_error else "Ours lost"
        yield (
            f"{outcome}: the closest other method with no more passes, {peer.method.name}, is "
            f"{percent_off(peer.own_error)} in {peer.score.passes:.4g}."
        )
    stages = ours.renders[ours.worst].stages.values()
    if line := " ".join(stage.last_message for stage in stages).strip():
        yield f"The worst image is {percent_off(max(ours.own_errors))}, and Speed Up said: {line}"
    if warned := sum(any(s.warnings for s in render.stages.values()) for render in ours.renders):
        yield f"It gave a warning for {warned} of {len(ours.renders)} images."


def cheapest_match(results: Sequence[Result]) -> str:
    """The cheapest way that was found to come as close as the workflow does now."""
    yours = next(result for result in results if result.method == YOURS)
    if noisy := [stage.sampler for stage in yours.stages if adds_noise(stage.sampler)]:
        return (
            f"Your sampler, {noisy[0]}, adds noise and heads for another image than the long "
            "run's, so its error says little. Judge it by eye; the other methods compare fairly."
        )
    matching = [
        result
        for result in results
        if result.method.kind not in ("yours", "reference")
        and result.score.passes < yours.score.passes
        and result.score.error <= LEVEL * yours.score.error
        and result.structure_error <= LEVEL * yours.structure_error
    ]
    if not matching:
        return (
            "Against the long run, nothing cheaper matched your settings on both errors; "
            "try more --steps."
        )
    best = min(matching, key=lambda result: (result.score.passes, result.score.error))
    whose = "not ours" if best.method.kind in ("stock", "cache") else "ours"
    return (
        f"Against the long run, the cheapest match for your settings is {best.method.name} "
        f"({whose}): {best.score.passes:.4g} passes and {best.seconds:.2f} s, "
        f"against your {yours.score.passes:.4g} and {yours.seconds:.2f} s."
    )


def _against(ours: Result, rival: Result) -> str:
    structure = ours.structure_error / max(rival.structure_error, 1e-9)
    return (
        f"{verdict(ours.score, rival.score, rival.method.name)}. "
        f"It was closer on {ours.wins_over(rival)} of {len(ours.errors)} images, "
        f"with {structure:.2f} times the structure error."
    )


def _calibration(ours: Result) -> Iterator[str]:
    passes = sum(stage.calibration_passes for stage in ours.stages)
    seconds = sum(stage.calibration_seconds for stage in ours.stages)
    stored = sum(stage.stored_calibration_passes for stage in ours.renders[0].stages.values())
    if cost := max(passes, stored):
        spent = f"and {seconds:.0f} s" if passes >= stored else "when it was stored"
        pay_offs = dict.fromkeys(stage.pay_off for stage in ours.renders[0].stages.values())
        yield " ".join([f"Calibration took {cost:.0f} passes {spent}.", *pay_offs]).strip()


def _warnings(result: Result) -> list[str]:
    return list(dict.fromkeys(warning for stage in result.stages for warning in stage.warnings))
