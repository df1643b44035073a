"""What differs between pandas 2 and 3 must not show. `make lowest` runs these under pandas 2."""

import numpy as np
import pandas as pd
import pytest

import sweepfarm
from sweepfarm.farm._code.fixed_values import encode
from sweepfarm.farm._export import _as_plain_text


def dated():
    days = pd.to_datetime(["2024-01-02", "2024-01-03", None])
    columns = {"date": days, "life": days - days[0], "name": ["a", None, "c"], "x": [1.0, 2.0, 3.0]}
    return pd.DataFrame(columns)


def spoil(table, turn):
    seen = table["x"].sum()
    table.loc[:, "x"] *= 10
    return {"seen": seen}


@pytest.mark.parametrize("given_as", ["fixed", "inputs"])
def test_a_cell_cannot_alter_the_next_cells_table(given_as):
    table = pd.DataFrame({"date": pd.to_datetime(["2024-01-02"] * 2), "x": [1.0, 2.0]})
    over = {"turn": list(range(40))}
    results = sweepfarm.sweep(spoil, over=over, workers=0, **{given_as: {"table": table}})
    np.testing.assert_array_equal(results.seen, 3)
    assert table["x"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("table", "under_pandas_3"),
    [
        (dated(), "facfaec7e71f9fbd9c84794db3f65e0f"),
        (dated().set_index("date")["x"], "99eb220425d3035a9b40342d3671eda1"),
        (dated().set_index(["name", "date"]), "258d31f5f247f74572d1857ea7911769"),
    ],
)
def test_a_fixed_table_keeps_its_digest(table, under_pandas_3):
    assert encode(table, {})["digest"] == under_pandas_3


def test_a_nanosecond_still_tells_tables_apart():
    times = pd.Series(pd.to_datetime(["2024-01-02"]).as_unit("ns"))
    assert encode(times, {})["digest"] != encode(times + pd.Timedelta(1, "ns"), {})["digest"]


def test_missing_text_is_exported_as_an_empty_cell():
    table = pd.DataFrame({"label": ["=1", None], "x": [1, 2]})
    assert _as_plain_text(table).to_csv(index=False).split() == ["label,x", "'=1,1", ",2"]
