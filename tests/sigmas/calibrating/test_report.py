import pytest

from optimized_sigmas.sigmas.calibrating.report import Report


@pytest.mark.parametrize(("matched", "named", "images"), [(1000, 20, 5), (14, 14, 10)])
def test_the_pay_off_is_against_a_named_render_of_at_most_20_steps(matched, named, images):
    errors = {"calibrated": 0.1, "optimized_robust": 0.2}
    report = Report(8, "calibrated", errors, matched, 60, 1, "optimized_robust", 16, 120)
    assert report.images_to_pay_off == images
    assert f"pays off after {images} images against Euler at {named} steps" in str(report)
    assert "1000" not in str(report)
