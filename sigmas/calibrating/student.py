"""Fits each step's weights during a real run, on the states that the earlier steps produced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..checks import Floats
from ..learning.least_squares import PREDICTIONS, shrink, solve_step, squared_misfit
from ..learning.probe import Spectrum
from ..solvers.fitted import Solver, as_stored
from ..solvers.plans import Step
from ..solvers.robust_solver import robust_plan
from .lookahead import NO_MOVE, Move, moves
from .task import Noise
from .teacher import Teacher
from .trials import Ran, Trials


class Student:
    """Each run adds its inner products to those of the runs before, so `solver` fits them all."""

    def __init__(self, trials: Trials, teacher: Teacher, outline: Solver) -> None:
        self.trials, self.teacher, self.solver = trials, teacher, outline
        self._free_plan = robust_plan(outline.calls, outline.flow, trials.task.guidance.strongest)
        self._moves = [NO_MOVE, *moves(outline)]
        self._grams: list[dict[Noise, Floats]] = [{} for _ in outline.plan]

    def learn(self, run: int, noises: Sequence[Noise]) -> Ran:
        """Makes one run and returns its result. Rows outside `noises` only follow the weights."""
        probe, plan = self.teacher.probe, list(self.solver.plan)
        targets = self.solver.calls[1:].tolist()
        spectra: list[Spectrum] = []

        def weigh(n: int, terms: Sequence[Tensor]) -> Sequence[float]:
            spectra[:] = [probe(terms[1]), *spectra][:PREDICTIONS]
            vectors = np.stack([probe(terms[0]), *spectra, self.teacher.state_at(targets[n], run)])
            vectors *= self.teacher.bands.weights(targets[n])[0, probe.bands]
            for noise in noises:
                if noise[0] == run:
                    row = vectors[:, probe.rows == noise[1]]
                    self._grams[n][noise] = row @ row.T
            grams = np.array(list(self._grams[n].values()))
            fitted = _pooled_weights(grams, self._free_plan[n].weights, self._moves[n])
            move = self._moves[n + 1]
            if n == len(plan) - 1:
                move = move.limited(grams.mean(axis=0), fitted)
            plan[n] = as_stored(Step(plan[n].sigma, tuple(move.made(fitted))))
            return plan[n].weights

        # The loop keeps as many predictions as the longest row of weights has.
        template = tuple(Step(step.sigma, (0.0,) * (1 + PREDICTIONS)) for step in plan)
        result = self.trials.run(run, replace(self.solver, plan=template), weigh)
        self.solver = replace(self.solver, plan=tuple(plan))
        return result


def _pooled_weights(grams: Floats, free_weights: Sequence[float], last_move: Move) -> Floats:
    """Reweighted, to minimise the mean of the noises' errors and not of their squares."""
    shares = np.ones(len(grams))
    for _ in range(3):
        pooled = np.tensordot(shares / shares.sum(), grams, axes=1)
        weights = solve_step(pooled)
        squares = squared_misfit(grams, weights)
        shares = (squares + 0.01 * squares.mean() + 1e-300) ** -0.5
    free = np.append(free_weights, np.zeros(len(weights)))[: len(weights)]
    return shrink(pooled, weights, last_move.taken_back(free))
