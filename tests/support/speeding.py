"""Puts Speed Up into a graph, and measures it against the ordinary render."""

import re

from support.graphs import guided_calls, pack, trained

EULER = {"sampler": "euler", "scheduler": "simple", "steps": 12}
# Of 12 steps, `balanced` makes no more calls than this.
KEPT = 8


def stated(line):
    return float(re.search(r"([\d.]+)% off", line)[1]) / 100


def sped_up(graph, speed="balanced", calls=0, max_error=0.0):
    node = pack.NODE_CLASS_MAPPINGS["OptimizedSigmasSpeedUp"]()
    return graph.but(model=node.patch(graph.model, speed, calls, max_error=max_error)[0])


def flow(**settings):
    return trained("tuning-flow", cfg=1.0, **settings)


def error(found, reference):
    """The share by which the worst part of a latent is off."""
    parts = (each.unbind() if each.is_nested else [each] for each in (found, reference))
    return max(float((a - b).norm() / b.norm()) for a, b in zip(*parts, strict=True))


def outcome(graph, render=lambda graph, seed: graph.render(**EULER, seed=seed), **options):
    """The calls and the error of a sped-up render, whose line is then the last."""
    ordinary = render(graph, 3)
    with guided_calls() as calls:
        found = render(sped_up(graph, **options), 3)
    return len(calls), error(found, ordinary)
