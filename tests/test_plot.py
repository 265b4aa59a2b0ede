from types import SimpleNamespace

import numpy as np
import pytest
import reference as ref
from matplotlib.figure import Figure

import mtjax as mt

A = ref.STEERING


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_width_curve_peaks_near_the_best_width(rng, ax):
    x = ref.detection_data(rng)
    assert (
        mt.plot.width_curve(*x, mt.NeymanPearson(1e-3), n=300, model=mt.Detection(A), ax=ax) is ax
    )
    widths, power = ax.lines[0].get_data()
    assert 4 < widths[np.argmax(power)] < 7.5
    assert power.max() == pytest.approx(0.9, abs=0.08)


def test_the_profile_is_u(rng):
    ax = mt.plot.profile(
        mt.Gaussian(5.0, mt.Residual(A)), ref.student(rng, 0.2, 4000, 8), label="u"
    )
    radius, weight = (np.asarray(part, float) for part in ax.lines[0].get_data())
    np.testing.assert_allclose(weight, np.exp((radius[0] ** 2 - radius**2) / 25), atol=1e-5)
    assert ax.get_legend() is not None


def test_the_roc_and_the_distributions(rng, ax):
    t0, t1 = rng.normal(size=5000), rng.normal(1, 1, 5000)
    sizes, power = mt.plot.roc(t0, t1, ax=ax).lines[0].get_data()
    assert np.interp(0.5, sizes, power) == pytest.approx(0.841, abs=0.025)
    drawn = mt.plot.distributions(t0, t1, threshold=1.5)
    assert drawn.lines[0].get_xdata()[0] == 1.5
    assert max(bar.get_height() for bar in drawn.patches) == pytest.approx(0.4, abs=0.08)


def test_a_comparison_shows_any_name_as_it_is(ax):
    row = SimpleNamespace(roc=np.array([[0.01, 1], [0.5, 1]]), auc=0.75, size=0.05, power=0.6)
    mt.plot.comparison(SimpleNamespace(rows={"_mine": row, "a$_$b": row}), ax=ax)
    ax.figure.draw_without_rendering()
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts == ["_mine, AUC 0.750", "a$_$b, AUC 0.750"]
