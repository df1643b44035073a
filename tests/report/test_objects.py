"""Plots and the page of a stage whose axes hold objects, and which leaves cells out."""

import html

import pytest

import sweepfarm
from sweepfarm import report
from sweepfarm.models import Heston

MODELS = [Heston(v0=0.04, kappa=2.0, theta=0.05, xi=0.6, rho=rho) for rho in (-0.7, -0.2)]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("objects") / "objects.zarr"
    sweepfarm.sweep(
        lambda model, band, on: model.rho + sum(band or ()) + 100 * on,
        {"model": MODELS, "band": [None, (1, 2), (3, 4)], "on": [False, True]},
        where="band is not None or on",
        store=path,
        workers=0,
    )
    return path


def test_where_takes_the_objects_themselves(store):
    table = report.tidy(store, where={"model": MODELS[1], "band": (1, 2), "on": True})
    assert table.value.tolist() == [102.8]
    assert report.tidy(store, where={"band": (None, (3, 4))}).band.nunique() == 2


def test_long_labels_are_cut_to_where_they_differ(store):
    ax = report.plot_output(store, along="model", where={"on": True})
    ticks = [each.get_text() for each in ax.get_yticklabels()]
    assert ticks == ["Heston(…, rho=-0.7)", "Heston(…, rho=-0.2)"]


def test_the_page_names_each_object_and_counts_no_left_out_cell_as_missing(store):
    page = html.unescape(report.write_report(store).read_text())
    assert all(repr(model) in page for model in MODELS)
    assert "leaves out 2 cells" in page
    assert "not computed" not in page
