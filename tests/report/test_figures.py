"""A figure shows what was found, and does not make noise look like a find."""

import numpy as np
import pandas as pd
import pytest

import jaxdpro as jd
from jaxdpro.inference.misfit.measure import Split, profile
from jaxdpro.report import figures

LONG = ["household_income_last_year", "distance_to_the_nearest_clinic"]


def test_a_subgroups_path_peaks_at_its_edge_under_its_whole_label():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(250, 3)), columns=[*LONG, "age"])
    inside = (data[LONG[0]] > 0.2) & (data[LONG[1]] > 0)
    data["y"] = 4 * inside + generator.normal(size=250)
    fit = jd.fit(jd.Linear(), f"y ~ {' + '.join(LONG)} + age", data)
    diagnosis = jd.diagnose(fit, families=["subgroups"], n_boot=199)
    figure = diagnosis.plot(1)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert " ".join(axes.get_xlabel().split()).startswith(diagnosis.table.term[0])
    assert axes.xaxis.label.get_window_extent().x1 <= figure.bbox.x1
    positions, path = axes.lines[-1].get_data()
    assert len(set(path)) > 20
    assert positions[np.argmax(path)] == pytest.approx(0.2, abs=0.15)


def test_a_heat_map_is_faint_where_it_shows_only_noise():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(2000, 2))
    split = Split(np.ones(2000), np.arange(2000), np.zeros(2000))
    noise = generator.normal(size=2000)
    maps = [profile(e, x, ["a", "b"], split) for e in (noise, noise + x.prod(1))]
    of_noise, of_product = (figures.mean_residuals([m], "y", None).axes[0].images[0] for m in maps)
    assert of_noise.get_alpha().max() < 0.5
    assert of_product.get_alpha()[::4, ::4].min() == 1
