"""Reading files as people save them, and the command line."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from cases import HERE, ITEMS, THREE, reference

import torchsem
from torchsem import DataError, DataWarning
from torchsem._cli import main
from torchsem.io import read_table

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
        ("a,b\n1,2\n3\n", "Line 3 has 1 cells"),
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


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, holzinger):
    monkeypatch.chdir(tmp_path)
    holzinger.to_csv("data.csv", index=False)

    def command(*flags, model=THREE, data="data.csv"):
        (tmp_path / "model.lav").write_text(model, encoding="utf-16")
        return main(["fit", "model.lav", str(data), *flags]), *capsys.readouterr()

    return command


def test_fit_prints_and_writes(run, tmp_path):
    code, out, err = run(
        "--estimator=ml", "--estimates=e.json", "--scores=s.csv", "--diagram=d.svg", "--scale=all"
    )
    assert (code, err) == (0, "") and "85.306" in out
    first = json.loads((tmp_path / "e.json").read_text())[0]
    assert first["est"] == pytest.approx(reference("cfa")["ml"]["all"][0]["est"], abs=1e-5)
    assert pd.read_csv("s.csv").shape == (301, 3) and (tmp_path / "d.svg").read_text().startswith(
        "<svg"
    )


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        (
            "groups_scalar",
            ["--estimator=ml", "--group=school", "--group-equal=loadings,intercepts"],
        ),
        ("groups_configural", ["--estimator=ml", "--group=school", "--invariance"]),
        ("missing", ["--estimator=ml", "--missing=fiml"]),
        ("ordinal", ["--estimator=dwls", "--ordered=all"]),
    ],
)
def test_the_flags_for_survey_data(run, name, flags):
    case = reference(name)
    data = "data.csv" if case["data"] == "holzinger.csv" else HERE / "data" / case["data"]
    code, out, _ = run(*flags, model=case["model"], data=data)
    fit = (case.get("ml") or case["dwls"])["fit"]
    assert code == 0 and f"{fit.get('chisq.scaled', fit['chisq']):.3f}" in out


def test_numeric_groups_and_codes(run, holzinger):
    holzinger.loc[:9, "x1"] = -999
    holzinger.to_csv("data.csv", index=False)
    code, out, err = run("--estimator=ml", "--na", "-999")
    assert code == 0 and "85.615" in out and err.startswith("torchsem: warning: Dropped 10")
    assert "in 2 " in run("--na=-999", "--group=sex", "--groups=2,1", "--diagram=d.dot")[1]


@pytest.mark.parametrize(
    ("flags", "options", "words"),
    [
        ([], {"model": "f =~ x1 + * x2"}, "line 1, column 11"),
        ([], {"model": "f =~ X1 + x2 + x3"}, "Did you mean 'x1'"),
        ([], {"data": "absent.csv"}, "Cannot read absent.csv"),
        (["--estimates=data.csv"], {}, "overwrite"),
        (["--diagram=d.gif"], {}, ".svg"),
        (["--scores=no/s.csv"], {}, "does not exist"),
        (["--group-equal=loadings"], {}, "need --group"),
    ],
)
def test_errors_are_one_line(run, flags, options, words):
    code, out, err = run(*flags, **options)
    assert (code, out, err.count("\n")) == (1, "", 1) and words in err


def test_exit_codes(run):
    assert run(model="f =~ x1 + x2")[0] == 3
    with pytest.raises(SystemExit, match="2"):
        run("--estimator=best")
    printed = subprocess.check_output([sys.executable, "-m", "torchsem", "--version"], text=True)
    assert printed.split() == ["torchsem", torchsem.__version__]


def test_names_stay_text_in_spreadsheets(run, holzinger):
    holzinger[ITEMS].rename(columns={"x1": "=1+1"}).to_csv("data.csv", index=False)
    assert run("--estimates=e.csv", "--scores=s.csv", model="`@f` =~ `=1+1` + x2 + x3")[0] == 0
    assert tuple(pd.read_csv("e.csv").iloc[0, :3]) == ("'@f", "=~", "'=1+1")
    assert list(pd.read_csv("s.csv")) == ["'@f"]
