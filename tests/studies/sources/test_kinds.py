import pytest

from sweepfarm import InputError
from sweepfarm.studies._sources.kinds import SOURCES


def load(folder, **entry):
    kind = next(kind for kind in SOURCES if kind in entry)
    return SOURCES[kind](entry, folder)()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"quotes": "a.csv", "mindays": 3}, "Did you mean 'min_days'"),
        ({"prices": "a.csv", "min_days": 3}, "min_days"),
        ({"simulated_quotes": 5}, "must be a table"),
        ({"simulated_prices": {"sead": 1}}, "Did you mean 'seed'"),
        ({"simulated_prices": {}, "price": "a.csv"}, "Did you mean 'prices'"),
        ({"simulated_market_quotes": {}, "quote": "a.csv"}, "Did you mean 'quotes'"),
        ({"printed_quotes": "lin-2003"}, "Did you mean 'lin-2002'"),
        ({"printed_quotes": "lin-2002", "rate": 0.1}, "takes no options; remove rate"),
        ({"variables": "a.csv", "shet": "x"}, "Did you mean 'sheet'"),
        ({"variables": "a.csv"}, "a.csv: no such file"),
    ],
)
def test_a_bad_entry_is_named(tmp_path, entry, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, **entry)


def test_a_file_beside_a_simulation_replaces_it(tmp_path):
    (tmp_path / "own.csv").write_text("date,close\n2024-01-02,10\n2024-01-03,11\n")
    table = load(tmp_path, simulated_market_prices={"days": 5}, prices="own.csv")
    assert table.data.tolist() == [10, 11]
