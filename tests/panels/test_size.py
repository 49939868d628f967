"""Small versions of `benchmarks.panels`."""

import pytest

import jaxdpro as jd
from benchmarks.panel_designs import PANELS
from benchmarks.panels import bend_for
from tests.helpers import assert_size
from tests.panels.helpers import quietly


@pytest.mark.parametrize("name", ["2 periods", "serial correlation", "IV", "counts", "survey"])
def test_a_true_model_is_rejected_at_the_level(name, reps):
    design = PANELS[name]()
    fits = (quietly(design.fit, r) for r in range(reps))
    assert_size([jd.spec_test(fit, seed=r, n_boot=99).pvalue for r, fit in enumerate(fits)])


@pytest.mark.slow
@pytest.mark.parametrize("t", [-5, 5])
def test_a_square_with_a_t_of_5_is_found(t):
    design = PANELS["5 periods"]()
    bend = bend_for(design, t, range(200, 230))
    found = [jd.diagnose(design.fit(r, bend), n_boot=199).pvalue <= 0.05 for r in range(30)]
    assert sum(found) >= 24
