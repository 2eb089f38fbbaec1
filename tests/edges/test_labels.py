"""Labels of clusters, groups and categories stay what they are, from every source."""

import numpy as np
import pandas as pd
import pytest
from cases import close

from torchsem import DataWarning, SEMModule, lavaan
from torchsem._cli import main
from torchsem.io import read_table

TEXT, ITEMS = "f =~ x1 + x2 + x3", ["x1", "x2", "x3"]
WORDS = ["never", "at times", "often"]  # not in alphabetical order


@pytest.mark.parametrize(
    "labels",
    [
        [f"{school}.{room}" for school in (1, 2, 3) for room in range(1, 21)],
        ["7", "07", "007", *map(str, range(8, 65))],
    ],
    ids=["1.1 and 1.10", "7 and 07"],
)
def test_a_files_labels_that_are_one_number_stay_apart(labels, holzinger, tmp_path, capsys):
    data = holzinger[ITEMS].head(300).assign(room=np.repeat(labels, 5))
    data.to_csv(path := tmp_path / "data.csv", index=False)
    assert read_table(path, columns=ITEMS).room.tolist() == data.room.tolist()
    (model := tmp_path / "model.lav").write_text(TEXT)
    assert main(["fit", str(model), str(path), "--cluster", "room"]) == 0
    assert "60 clusters" in capsys.readouterr().out


def test_one_number_written_with_and_without_a_decimal_point_stays_a_number(tmp_path):
    (path := tmp_path / "data.csv").write_text("x,code\n" + "1,7\n2,7.0\n3,8\n" * 4)
    assert read_table(path).code.tolist() == [7, 7, 8] * 4


def test_a_very_long_cell_in_an_unused_column_is_read(tmp_path):
    (path := tmp_path / "data.csv").write_text(f"x,essay\n1,{'word ' * 40_000}\n2,short\n3,brief\n")
    assert read_table(path, columns=["x"]).x.tolist() == [1, 2, 3]


def test_long_identifiers_with_a_gap_are_not_rounded_together(holzinger):
    pyarrow = pytest.importorskip("pyarrow")
    short = [None, *(np.arange(1, 301) // 5).tolist()]
    long = [x if x is None else x + 2**60 for x in short]
    tables = [pyarrow.table({**holzinger[ITEMS].to_dict("list"), "id": x}) for x in (short, long)]
    with pytest.warns(DataWarning, match="Dropped 1 of 301"):
        close(*(SEMModule(TEXT).fit(table, cluster="id").se for table in tables), 1e-12)


@pytest.mark.parametrize("source", ["arrow", "polars", "pandas with arrow"])
def test_ordered_categories_are_ordered_items_in_any_kind_of_table(source, holzinger):
    pyarrow, polars = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    data = holzinger[ITEMS].apply(lambda column: pd.qcut(column, 3, labels=WORDS))
    table = pyarrow.Table.from_pandas(data)
    other = {
        "arrow": table,
        "polars": polars.DataFrame(data.to_dict("list"), dict.fromkeys(ITEMS, polars.Enum(WORDS))),
        "pandas with arrow": table.to_pandas(types_mapper=pd.ArrowDtype),
    }[source]
    result = lavaan.cfa(TEXT, other)
    assert result.estimator == "dwls"
    close(result.theta, lavaan.cfa(TEXT, data).theta, 1e-12)


@pytest.mark.parametrize("lookalike", ["school\u00a00", "school 0 ", "school\u200b 0"])
def test_labels_that_print_alike_get_a_warning(lookalike, holzinger):
    labels = [lookalike, *(f"school {k // 5}" for k in range(1, 301))]
    with pytest.warns(DataWarning, match="count as two clusters"):
        SEMModule(TEXT).fit(holzinger.assign(school=labels), cluster="school")


def test_numbers_in_new_rows_mean_the_labels_that_spell_them(holzinger):
    numbers = holzinger[["x1", "x2", "x3"]].apply(lambda x: pd.qcut(x, 4, labels=False) + 1)
    spelled = numbers.astype(str).astype(pd.CategoricalDtype(list("1234"), ordered=True))
    model = SEMModule("f =~ x1 + x2 + x3", ordered=True)
    model.fit(spelled)
    chosen = (numbers < 4).all(axis=1)  # Such rows would pass for positions too.
    pd.testing.assert_frame_equal(model.scores(numbers[chosen]), model.scores(spelled[chosen]))
