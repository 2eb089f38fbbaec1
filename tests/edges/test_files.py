"""Reading files as people save them."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from cases import ITEMS, THREE

import torchsem
from torchsem import DataError, DataWarning
from torchsem._data.far_values import far_values
from torchsem.io import read_cov, read_table

NAMES = ["größe", "b"]
EXPECTED = pd.DataFrame(
    {"größe": [1.5, np.nan, -2.25], "b": [3.0, 4, 1200], "who": ["x", "y, z", "é"]}
)
CLEAN = 'größe,b,who\n1.5,3,x\n,4,"y, z"\n-2.25,1200,é\n'
VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "semicolons": "größe;b;who\r\n1,5;3;x\r\nNA;4;y, z\r\n-2,25;1.200;é\r\n".encode(),
    "declared": "sep=|\ngröße|b|who\n1.5|3|x\n.|4|y, z\n\u22122.25|1,200|é".encode(),
    "tabs": " größe \tb\u00a0\twho\n1.5\t3\tx\nn/a\t 4 \ty, z\n-2.25\t1.2e3\té\n".encode(),
    "title": ("Survey of 2020,,\nb\n\n" + CLEAN.replace("x\n", "x\n,,\n\n")).encode(),
    "trailing": CLEAN.replace("\n", ",\n").encode(),
    "joined": CLEAN.replace("x\n", "x\ngröße,b,who\n").encode(),
}


def read(tmp_path, content, **options):
    (path := tmp_path / "data.txt").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_table(path, **options)


@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_is_the_clean_table(tmp_path, name):
    pd.testing.assert_frame_equal(read(tmp_path, VARIANTS[name], columns=NAMES), EXPECTED)


def test_the_names_choose_the_code_page(tmp_path):
    assert read(tmp_path, "рост,b\n1,2\n".encode("cp1251"), columns=["рост"])["рост"][0] == 1
    with pytest.warns(DataWarning, match="cp1252"):
        read(tmp_path, CLEAN.encode("cp1252"))


def test_excel_and_spss(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About")
        EXPECTED.to_excel(book, sheet_name="Data", startrow=2, index=False)
    pd.testing.assert_frame_equal(read_table(tmp_path / "book.xlsx", columns=NAMES), EXPECTED)
    with pytest.raises(DataError, match="About, Data"):
        read_table(tmp_path / "book.xlsx")
    coded = EXPECTED.fillna(-9)
    pyreadstat.write_sav(coded, str(tmp_path / "data.sav"), missing_ranges={"größe": [-9]})
    pd.testing.assert_frame_equal(
        read_table(tmp_path / "data.sav", columns=NAMES), EXPECTED, check_dtype=False
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a;b\n1.234;2\n", "thousands"),
        ('a,b\n"1,234",2\n', "thousands"),
        ("a;b\n1,5;2.5\n", "mixes"),
        ("a,b\n1,2\n3\n", "Line 3 has 1 cell,"),
        ("a,b\n1,2\n3,4,5\n", "Line 3 has 3 cells"),
        ("a,b\n1,2\n3,refused\n", "Line 3 has 'refused' in the column 'b'"),
        ('a,b,c\n1,2,"open\n3,4,x\n5,6,y\n', "quote"),
        ("a,b,b\n1,2,3\n", "more than once"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04junk", "Excel"),
        (b"\x89PNG\x00\x00\x00" + bytes(range(256)), "not text"),
    ],
)
def test_the_message_names_the_cause(tmp_path, content, words):
    with pytest.raises(DataError, match=words), warnings.catch_warnings(action="ignore"):
        read(tmp_path, content, columns=["a", "b"])


def test_missing_codes(tmp_path):
    content = "a,b\n1,2\n-999.0,3\n2,refused\n"
    table = read(tmp_path, content, columns=["a", "b"], missing=[-999, "refused"])
    assert table.isna().sum().tolist() == [1, 1]
    with pytest.warns(DataWarning, match="-999"):
        read(tmp_path, content, columns=["a"])


def test_a_row_of_totals_and_a_group_called_none(tmp_path):
    with pytest.warns(DataWarning, match="Line 22 looks like a total"):
        table = read(tmp_path, "a,drug\n" + "2,None\n2,Low\n" * 10 + "40,\n", columns=["a"])
    assert table.drug[0] == "None" and table.drug.isna().sum() == 1


def test_a_given_code_is_missing_among_words_too(tmp_path):
    table = read(tmp_path, "a,drug\n1,None\n2,Low\n", columns=["a"], missing=["none"])
    assert table.drug.isna().tolist() == [True, False]


def survey(rows=40):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.integers(1, 6, (rows, 3)), columns=["a", "b", "c"]).astype(float)


@pytest.mark.parametrize("codes", ["98,99", ["98, 99"], [98, "99"]])
def test_commas_join_missing_codes(tmp_path, codes):
    table = read(tmp_path, "a,b\n98,1.5\n2,99\n98.99,5\n", missing=codes)
    assert table.isna().sum().tolist() == [1, 1] and table.a[2] == 98.99


def test_a_code_with_a_decimal_comma_is_one_code(tmp_path):
    assert read(tmp_path, "a;b\n-9,5;5\n2,5;1\n", missing="-9,5").isna().sum().tolist() == [1, 0]


@pytest.mark.parametrize("codes", [[-99, -98], [-77], [9], [-99, 99], [97, 98, 99], [5000.5]])
@pytest.mark.parametrize("each", [1, 6])
def test_values_far_from_the_rest_warn(tmp_path, codes, each):
    data = survey()
    data.loc[: each * len(codes) - 1, "b"] = codes * each
    shown = ", ".join(f"{code:g}" for code in codes)
    with pytest.warns(DataWarning, match=f"column 'b' holds {shown}, far"):
        read(tmp_path, data.to_csv(index=False), columns=["a", "b"])


def test_ordinary_columns_seldom_warn():
    rng = np.random.default_rng(0)
    draws = [rng.normal, rng.exponential, lambda size: rng.poisson(1, size), rng.uniform]
    flagged = [bool(far_values(1.0 * draw(size=200))) for draw in draws for _ in range(100)]
    assert np.mean(flagged) < 0.02


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_closing_statistics(tmp_path, kind):
    data, path = survey(), tmp_path / f"data.{kind}"
    closing = pd.DataFrame({"Mean": data.mean(), "SD": data.std()}).T.round(2)
    write = getattr(pd.concat([data, closing]), {"csv": "to_csv", "xlsx": "to_excel"}[kind])
    write(path, index_label="id")
    with pytest.warns(DataWarning, match="Left out lines 42 and 43"):
        pd.testing.assert_frame_equal(read_table(path, columns=["a", "b", "c"])[[*data]], data)
    write(path, index=False)
    with pytest.warns(DataWarning, match="Line 42 looks like a total"):
        assert len(read_table(path, columns=["a", "b", "c"])) == 42


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda x: x[0] + '"How, often?",Why?,When?\n"{""Id"":1}",{2},{3}\n' + "".join(x[1:]),
            "lines 2 and 3",
        ),
        (
            lambda x: "".join(f'"{k}" ' * (k > 0) + y.replace(",", " ") for k, y in enumerate(x)),
            "rows' names",
        ),
        (lambda x: "".join([x[0].upper(), *x[1:]]), "'A' as 'a'"),
    ],
    ids=["survey export", "write.table", "upper case"],
)
def test_what_was_done_is_said(tmp_path, change, words):
    content = change(survey().to_csv(index=False, lineterminator="\n").splitlines(True))
    with pytest.warns(DataWarning, match=words):
        table = read(tmp_path, content, columns=["a", "b", "c"])
    pd.testing.assert_frame_equal(table[["a", "b", "c"]], survey())


def test_a_file_without_a_header(tmp_path):
    table = read(tmp_path, survey().to_csv(index=False, header=False), names=["a", "b", "c"])
    pd.testing.assert_frame_equal(table, survey())
    with pytest.raises(DataError, match="line 1 is one"):
        read(tmp_path, survey().to_csv(index=False), names=["a", "b", "c"])


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_value_labels(tmp_path, kind):
    data, path = pd.DataFrame({"a": [1.5, 2.5], "sex": [2, 1]}), tmp_path / f"data.{kind}"
    labels = {"sex": {1: "boy", 2: "girl"}}
    getattr(pyreadstat, f"write_{kind}")(data, str(path), variable_value_labels=labels)
    assert read_table(path).sex.tolist() == [2, 1]
    assert read_table(path, columns=["a"], labels=["sex"]).sex.tolist() == ["girl", "boy"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("1,2", "Line 302 has 2 cells"),
        ("1,2,3,4", "Line 302 has 4 cells"),
        ("1,no,3", "Line 302 has 'no'"),
        ('1,"2,5",3', "mixes"),
        ('1,"2,3', "quote"),
    ],
)
def test_a_fault_far_down_has_its_line(tmp_path, monkeypatch, line, words):
    monkeypatch.setattr("torchsem.io._delimited._CHUNK_CELLS", 90)
    good = "1.5,2,3\n" * 149 + "\n"
    with pytest.raises(DataError, match=words):
        read(tmp_path, f"a,b,c\n{good}{good}{line}\n{good}", columns=["a", "b"])


def test_what_comes_late_in_a_file_counts(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torchsem.io._tables.SAMPLE_BYTES", 100)
    content = "a;b;who\n" + "1;2;x\n3;4;x\n" * 100 + ";;\nNA;NA;NA\n2,5;3;\xe9\n"
    with pytest.warns(DataWarning, match="cp1252"):
        table = read(tmp_path, content.encode("cp1252"), columns=["a", "b"], progress=True)
    assert len(table) == 202 and table.iloc[-1].tolist() == [2.5, 3, "é"]
    assert "Reading" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (",a,b,c\na,2,.5,.3\nb,.5,1,-.2\nc,.3,-.2,3\n", None),
        ("a b c\n2\n.5 1\n.3 -.2 3\n", None),
        ("Table 1\na;2;;\nb;0,5;1;\nc;0,3;-0,2;3\n", None),
        ("  2\n .5   1\n .3 -.2  3\n", ["a", "b", "c"]),
        ("2\n.5,1\n.3,-.2,3\n", ["a", "b", "c"]),
    ],
)
def test_a_covariance_matrix(tmp_path, content, names):
    (path := tmp_path / "cov.txt").write_text(content)
    whole = pd.DataFrame([[2, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 3]], [*"abc"], [*"abc"])
    pd.testing.assert_frame_equal(read_cov(path, names=names), whole)


def test_a_lower_triangle_in_python(holzinger):
    cov, model = holzinger[ITEMS].cov(), torchsem.SEMModule(THREE)
    lower, wanted = np.tri(9, dtype=bool), model.fit(cov=cov, n=301).theta.tolist()
    ragged = [list(row[: k + 1]) for k, row in enumerate(cov.to_numpy())]
    for given in (ragged, cov.to_numpy() * lower, cov.iloc[::-1, ::-1].where(lower)):
        assert model.fit(cov=given, n=301).theta.tolist() == pytest.approx(wanted)
