"""A store of American days that kept their premiums must not grow in silence."""

import pytest

import sweepfarm
from sweepfarm import InputError, SweepfarmWarning
from tests.market.prepare.test_american import american, later


def test_days_with_and_without_premiums_do_not_mix_in_silence(tmp_path):
    files = [str(tmp_path / f"{day}.csv") for day in (0, 1)]
    for day, file in enumerate(files):
        american().assign(date=later(day)).to_csv(file, index=False)

    def run(quotes, exercise="auto", **flags):
        fit = {"study": "calibrate", "inputs": {"quotes": "quotes"}, "fixed": {"model": "cev"}}
        data = {"quotes": {"quotes": quotes, "exercise": exercise, "rate": 0.05}}
        job = {"data": data, "stages": {"fit": fit}}
        return sweepfarm.run(job, store=tmp_path / "store", workers=0, **flags)

    run(files[0], "european")
    with pytest.warns(SweepfarmWarning, match="without removing American.*--recompute"):
        run(files[1])
    with pytest.raises(InputError, match=r"(?s)without removing.*--exercise european.*--recompute"):
        run(files)
    run(files, recompute=True)
    run(files[1])
