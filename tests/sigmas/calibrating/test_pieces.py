"""The pieces of a calibration, against closed forms."""

import numpy as np
import pytest
import torch

from optimized_sigmas.sigmas.calibrating.check import Motion
from optimized_sigmas.sigmas.calibrating.local_model import coordinates, inner_products
from optimized_sigmas.sigmas.calibrating.recording import PREDICTION, STATE, Recorder
from optimized_sigmas.sigmas.learning.probe import Latent

SHAPE = 2, 3, 16, 16


def latents(count):
    return torch.randn(count, *SHAPE, generator=torch.Generator().manual_seed(0))


def test_coordinates_have_the_inner_products_of_the_latents_themselves():
    probe, values = Latent(shape=SHAPE).probe, latents(5)
    vectors, _ = coordinates(inner_products(np.array([probe(each) for each in values]), probe, 1))
    rows = values[:, 1].flatten(1).double().numpy()
    np.testing.assert_allclose(vectors @ vectors.T, rows @ rows.T, atol=1e-3)


def test_a_record_keeps_what_the_model_was_shown_even_if_it_writes_there():
    probe, (x, prediction, result) = Latent(shape=SHAPE).probe, latents(3)
    recorder, shown = Recorder(probe), probe(x)
    recorder.call(x, torch.tensor([2.0, 2.0]))
    x.zero_()
    recorder.answer(prediction)
    path = recorder.trajectory(result, 0.5)
    assert path.sigmas.tolist() == [2.0, 0.5]
    np.testing.assert_array_equal(path.probes[STATE], [shown, probe(result)])
    np.testing.assert_array_equal(path.probes[PREDICTION], [probe(prediction)] * 2)


@pytest.mark.parametrize("open_columns", [16, 4])
def test_motion_is_the_log_rms_change_where_the_image_is_made_anew(open_columns):
    mask = (torch.arange(16) < open_columns).float()
    motion = Motion(Latent(shape=SHAPE, mask=mask).probe)
    for value in (0.0, 2.0, 2.5):
        motion.note(torch.full(SHAPE, value) * mask)
    assert motion.curve == pytest.approx(np.log([2.0, 0.5]), abs=1e-5)
