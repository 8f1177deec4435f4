import numpy as np

from optimized_sigmas.sigmas.text.sheet import comparison_sheet


def test_differences_share_one_gain_that_makes_the_largest_plain_to_see():
    grey = np.full((8, 16, 3), 0.5)
    images = {"far": grey + 0.05, "near": grey - 0.0125, "aim": grey}
    sheet = np.asarray(comparison_sheet(images, "the aim", ["10% off", "2.5% off"]))
    far, near = (sheet[-30, sheet.shape[1] * sixth // 6, 0] for sixth in (1, 3))
    assert (far, near) == (204, 51)
