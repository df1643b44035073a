"""A stored cell carries the doubts that its data raises today."""

import pandas as pd

import sweepfarm


def test_only_cells_whose_days_raise_other_doubts_are_computed_again(store, capsys):
    computed = []

    def study(quotes, date):
        computed.append(date.day)
        return {"said": "".join(quotes.get("doubts", []))}

    def run(*doubts):
        computed.clear()
        quotes = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=4), "price": 1.0})
        source = {"from": quotes.assign(doubts=doubts) if doubts else quotes, "window": 2}
        result = sweepfarm.sweep(study, inputs={"quotes": source}, store=store, workers=0)
        return result.said.values.tolist()

    run()
    assert (run("", "", "", ""), computed) == (["", "", ""], [])
    assert (run("", "", "odd: A.", ""), computed) == (["", "odd: A.", "odd: A."], [3, 4])
    assert "raises other doubts" in capsys.readouterr().err
    assert (run("", "", "odd: Reworded.", ""), computed) == (["", "odd: A.", "odd: A."], [])
    assert (run(), computed) == (["", "", ""], [3, 4])
