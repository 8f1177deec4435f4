"""What all the workflows show together: the verdict, a summary to share, and the same as data."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Any

from ...sigmas.hosting import DEFAULT_SPEED, DETAILS_DIFFER, percent_off
from ..installation import pack_version
from .methods import YOURS, Method
from .results import Measurement, Result, cheapest_match


@dataclass(frozen=True)
class Findings:
    """A `max_error` of 0 says that the user set no limit."""

    measurements: Sequence[Measurement]
    max_error: float = 0

    @property
    def limit(self) -> float:
        return self.max_error or DETAILS_DIFFER

    @cached_property
    def speed_ups(self) -> list[Method]:
        """The settings that ran on every workflow. The limit leads, or else the default speed."""
        tried = (each.method for each in self.measurements[0].results)
        count = len(self.measurements)
        ran = (m for m in tried if m.kind == "speed_up" and len(self._results(m)) == count)
        return sorted(ran, key=lambda method: (not method.max_error, method.speed != DEFAULT_SPEED))

    @property
    def has_held(self) -> bool | None:
        """Whether Speed Up kept every image within `max_error`, or None if that was not set."""
        if not self.max_error:
            return None
        return not self._over(*self._results(Method("speed_up", max_error=self.max_error)))

    @property
    def recommended(self) -> Method | None:
        """The setting that saves the most, of those that kept every image within the limit."""
        within = (each for each in self.speed_ups if not self._over(*self._results(each)))
        saving = (each for each in within if self._share_of_passes(each) < 1)
        return min(saving, key=self._share_of_passes, default=None)

    def worst_of(self, method: Method) -> tuple[Measurement, Result]:
        pairs = zip(self.measurements, self._results(method), strict=True)
        return max(pairs, key=lambda pair: max(pair[1].own_errors))

    def headlines(self) -> list[str]:
        lines = [self._headline(method) for method in self.speed_ups]
        if not lines:
            return ["Speed Up could not run on every workflow."]
        if self.max_error:
            lines[0] += " The limit held." if self.has_held else " The limit did not hold."
        within = f"with no image over {_percent(self.limit)}"
        if self.recommended:
            return [*lines, f"The fewest passes {within}: {self.recommended.name}."]
        return [*lines, f"No setting of Speed Up saved passes {within}."]

    def summary(self) -> str:
        """It holds no prompt, image, file name or message, so it can go into a bug report."""
        lines = [f"Optimized Sigmas {pack_version()}"]
        for number, measurement in enumerate(self.measurements, 1):
            lines += ["", f"Workflow {number}, {len(measurement.prompts)} images for each method"]
            lines += [
                f"{stage.family} ({'flow, ' if stage.flow else ''}{stage.parameters / 1e6:,.1f}M "
                f"parameters), latent {'x'.join(map(str, stage.shape))}, {stage.sampler}, "
                f"{stage.steps} steps from sigma {max(stage.sigmas, default=0):.4g}"
                for stage in measurement.own_stages
            ]
            lines += self._table(measurement.results)
            lines += [f"{method.name} could not run." for method in measurement.failures]
            sped_up = (each for each in measurement.results if each.method.kind == "speed_up")
            if any(stage.source == "learnt" for each in sped_up for stage in each.stages):
                lines.append("Speed Up used what this server has learnt; see --ignore-learnt.")
            lines += textwrap.wrap(cheapest_match(measurement.results), 100)
        return "\n".join(lines)

    def as_data(self) -> dict[str, Any]:
        """Returns the figures as JSON values. An `error` is "% off" as a share."""
        return {
            "version": pack_version(),
            "limit": self.limit,
            "held": self.has_held,
            "recommended": self.recommended.name if self.recommended else None,
            "workflows": [self._workflow_data(each) for each in self.measurements],
        }

    def _results(self, method: Method) -> list[Result]:
        return [r for each in self.measurements for r in each.results if r.method == method]

    def _over(self, *results: Result) -> int:
        return sum(not error <= self.limit for each in results for error in each.own_errors)

    def _share_of_passes(self, method: Method) -> float:
        """Each workflow counts alike, however long its run."""
        pairs = zip(self._results(method), self._results(YOURS), strict=True)
        return fmean(ours.score.passes / max(yours.score.passes, 1) for ours, yours in pairs)

    def _headline(self, method: Method) -> str:
        results = self._results(method)
        errors = [error for each in results for error in each.own_errors]
        return (
            f"{method.name}: the worst image is {percent_off(max(errors))}, and "
            f"{self._over(*results)} of {len(errors)} are over {_percent(self.limit)}, "
            f"in {self._share_of_passes(method):.0%} of your passes."
        )

    def _table(self, results: Sequence[Result]) -> Iterator[str]:
        over = f"over {_percent(self.limit)}"
        titles = "method", "calls", "passes", "worst off", "mean off", over, "stated", "real/stated"
        rows = [(*titles, "pixel error"), *map(self._row, results)]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        for name, *cells in rows:
            yield "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])

    def _row(self, result: Result) -> tuple[str, ...]:
        pairs = zip(result.own_errors, result.renders, strict=True)
        stated = [(real, each.stated_error) for real, each in pairs if each.stated_error]
        ratios = [real / said for real, said in stated]
        return (
            result.method.name,
            f"{fmean(render.calls for render in result.renders):.3g}",
            f"{result.score.passes:.4g}",
            f"{max(result.own_errors):.1%}",
            f"{result.own_error:.1%}",
            str(self._over(result)),
            f"{fmean(said for _, said in stated):.1%}" if stated else "",
            f"{min(ratios):.2f} to {max(ratios):.2f}" if stated else "",
            f"{result.score.error:.2f}",
        )

    def _workflow_data(self, measurement: Measurement) -> dict[str, Any]:
        facts = "family", "parameters", "shape", "flow", "sampler", "steps"
        return {
            "file": measurement.file,
            "samplers": [{n: getattr(s, n) for n in facts} for s in measurement.own_stages],
            "methods": {each.method.name: self._method_data(each) for each in measurement.results},
            "failures": {method.name: reason for method, reason in measurement.failures.items()},
        }

    def _method_data(self, result: Result) -> dict[str, Any]:
        facts = "seed", "calls", "passes", "seconds", "stated_error"
        return {
            "worst_error": max(result.own_errors),
            "mean_error": result.own_error,
            "over_limit": self._over(result),
            "images": [
                {name: getattr(render, name) for name in facts}
                | {
                    "error": result.own_errors[number],
                    "pixel_error": result.errors[number],
                    "structure_error": result.structure_errors[number],
                    "sources": [stage.source for stage in render.stages.values()],
                }
                for number, render in enumerate(result.renders)
            ],
        }


def _percent(share: float) -> str:
    return f"{100 * share:g}%"
