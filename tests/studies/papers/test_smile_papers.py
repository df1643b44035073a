import pytest

import sweepfarm


def column(job, stage, name):
    return sweepfarm.run(job, workers=0)[stage][name].squeeze().to_series()


def test_almeida_and_dana():
    settings = {"stages.resamples.replicates": 300}
    results = sweepfarm.run("almeida-dana-smile", workers=0, settings=settings)
    tables = results["tables"].to_dataset()
    estimates = tables.sel(quantity=["V2", "V3"])
    assert estimates.ours.size == 12
    assert (estimates.ours.round(4) == estimates.paper).all()
    assert abs(tables.ours - tables.paper).max() < 1.1e-3
    errors = results["errors"].to_dataset().sel({"strikes": "seven", "method": "ols"}).squeeze()
    assert errors.ours.values == pytest.approx([0.003668, 0.000699], abs=1e-6)
    assert errors.residual.values == pytest.approx(errors.ours.values, rel=0.25)
    binary = (
        results["binary"].to_dataset().sel({"method": "iv", "quantity": ["strike 24", "strike 26"]})
    )
    assert binary.black_scholes.values.ravel() == pytest.approx([0.478075, 0.259], abs=1e-6)
    assert binary.ours.values.ravel() == pytest.approx([0.0929, 0.1556], abs=5e-4)


def test_lins_true_optima():
    table = sweepfarm.run("lin-calibrations", workers=0)["calibrations"].to_dataset().squeeze()
    ours, paper = table.ours.to_series(), table.paper.to_series()
    sums = ours.index[ours.index.str.contains("squares")]
    assert ours[sums].tolist() == pytest.approx([805.21, 440.60, 1302.03, 23.69], abs=0.02)
    assert paper[sums].dropna().tolist() == pytest.approx([1214.49, 1302.03, 2646.6], abs=0.05)
    optima = [0, -3.686, 0, 1.357, 0.07596, 0.5950, -0.7312]
    assert ours.drop(sums).tolist() == pytest.approx(optima, rel=0.01, abs=1e-3)


def test_gomezs_table():
    ours = column("gomez-smiles", "table", "ours").tolist()
    assert ours == pytest.approx([-0.0660, -0.3242, -0.1030, 0.5011], abs=2e-4)


def test_fouques_rho_and_gamma():
    ours = column("fouque-skew", "table", "ours").tolist()
    assert ours == pytest.approx([-0.5128, -5.748, -0.7722, 3.643, -0.3638, -4.358], abs=1e-3)
