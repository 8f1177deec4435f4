import pytest

from optimized_sigmas.sigmas import plot_sigmas
from optimized_sigmas.sigmas.text import plot


def drawn(label):
    return plot_sigmas({label: [2, 1, 0]}).tobytes()


@pytest.mark.parametrize("fonts", [plot._SYSTEM_FONTS, ()], ids=["system fonts", "none"])
def test_letters_with_accents_are_not_all_drawn_as_one_box(monkeypatch, fonts):
    monkeypatch.setattr(plot, "_SYSTEM_FONTS", fonts)
    assert len({drawn(label) for label in ("ö", "é", "ñ")}) == 3
    assert fonts or drawn("Köln") == drawn("Koln")
