from dataclasses import replace
from functools import cache

from optimized_sigmas.sigmas import NoiseSchedule, calibrate
from optimized_sigmas.sigmas.legacy.scripts import Setting

from .mixture import Mixture

SD15 = NoiseSchedule.named("sd15")
SETTING = Setting("mixture", SD15, {"cfg": 3.0}, (8,), 4, SD15.sigma_max, "quick")


@cache
def small_calibration():
    model = Mixture()
    result = calibrate(model, model.start(3, SD15.sigma_max), SD15, 4, effort="quick")
    return replace(result, key=SETTING.exact_key, teacher=None)
