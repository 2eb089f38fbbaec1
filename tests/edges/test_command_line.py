"""The command line."""

import json
import subprocess
import sys

import pandas as pd
import pytest
from cases import HERE, ITEMS, THREE, reference

import torchsem
from torchsem._cli import main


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
        ([], {"model": "f =~ xx1 + x2 + x3"}, "Did you mean 'x1'"),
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
