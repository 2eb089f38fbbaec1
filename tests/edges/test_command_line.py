"""The command line."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from cases import HERE, ITEMS, THREE, reference

import torchsem
from torchsem._cli import arguments, main
from torchsem.lavaan._estimation import _ESTIMATORS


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


@pytest.mark.slow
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


@pytest.mark.parametrize("words", [["--help"], ["fit", "--help"], ["fit", "a", "b", "--se=best"]])
def test_help_and_argument_errors_do_not_load_torch(words):
    command = ["-m", "_torchsem_command"]  # what the installed script calls
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *command, *words], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "torchsem._cli" in imported and not imported & {"torch", "pandas", "numpy"}
    assert done.returncode == (0 if "--help" in words else 2)


@pytest.mark.slow
def test_a_fit_does_not_load_torchs_compiler(run):
    """Loading it takes as long as torch itself."""
    run()
    command = [sys.executable, "-X", "importtime", "-m", "torchsem", "fit", "model.lav", "data.csv"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "torch.nn" in done.stderr and "torch._dynamo" not in done.stderr


def test_codes_joined_by_commas(run, holzinger):
    holzinger.loc[:4, "x1"], holzinger.loc[5:9, "x1"] = -98, -99
    holzinger.to_csv("data.csv", index=False)
    assert "far from the rest. If that stands for a missing value, give it with --na" in run()[2]
    _, out, err = run("--estimator=ML", "--na", "-98,-99")
    assert "85.615" in out and "--missing two_stage" in err and "missing=" not in out


def test_no_header_and_a_covariance_matrix(run, holzinger):
    holzinger[ITEMS].to_csv("data.csv", index=False, header=False)
    assert "--names" in run()[2]
    assert "85.306" in run("--estimator=ml", "--names", ",".join(ITEMS))[1]
    holzinger[ITEMS].cov().where(np.tri(9, dtype=bool)).to_csv("data.csv")
    for flags in (["--estimator=ml"], ["--lavaan=cfa"]):
        assert "85.306" in run("--cov", "--n=301", *flags)[1]


@pytest.mark.parametrize("groups", ["girl,boy", "2,1"])
def test_value_labels_name_the_groups(run, holzinger, groups):
    pyreadstat.write_sav(
        holzinger, "data.sav", variable_value_labels={"sex": {1: "boy", 2: "girl"}}
    )
    assert run("--group=sex", "--groups", groups, "--estimates=e.xlsx", data="data.sav")[0] == 0
    assert tuple(pd.read_excel("e.xlsx").loc[0, ["op", "group_label"]]) == ("=~", "girl")


@pytest.mark.parametrize(
    ("flags", "fit"),
    [
        (["--weights=ageyr", "--cluster=x9"], {"weights": "ageyr", "cluster": "x9"}),
        (["--debias"], {"debias": True}),
        (["--test=browne"], {"test": "browne"}),
        (
            ["--lavaan=cfa", "--estimator=MLR", "--set=std.lv=true"],
            {"estimator": "ml", "se": "huber_white", "test": "yuan_bentler"},
        ),
        (
            ["--lavaan=sem", "--identification=variance", "--se=sandwich", "--test=scaled"],
            {"estimator": "ml", "se": "sandwich"},
        ),
    ],
)
def test_flags_reach_the_library(run, holzinger, flags, fit):
    assert run(*flags, "--save=fit.json")[0] == 0
    saved, wanted = (
        torchsem.load_result("fit.json"),
        torchsem.SEMModule(THREE).fit(holzinger, **fit),
    )
    assert saved.se.tolist() == pytest.approx(wanted.se.tolist(), abs=1e-5)
    assert saved.test().statistic == pytest.approx(wanted.test().statistic, abs=1e-3)


def test_lavaans_defaults_with_groups_and_products(run):
    assert "115.851" in run("--lavaan=cfa", "--group=school", "--scores=s.csv")[1]
    assert "x4:x1" in run("--lavaan=sem", model="x6 ~ x4 + x1 + x4:x1")[1]


def test_modification_indices_a_comparison_and_a_report(run, tmp_path):
    (tmp_path / "wider.lav").write_text(THREE + "; f1 =~ x9")
    flags = ["--modification-indices", "--compare=wider.lav", "--report=r.html", "--stars", "--ci"]
    code, out, err = run("--estimator=ml", *flags)
    assert (code, err) == (0, "") and "36.411" in out and "test: 32.923 on 1 df" in out
    assert "***" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_the_examples_are_copied_and_never_overwrite(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["examples"]) == main(["fit", "paper.lav", "holzinger.csv"]) == 0
    assert main(["study", "configs/power.yaml", "--replications=5", "--quiet"]) == 0
    assert "indirect" in capsys.readouterr().out.split("Power:")[1]
    assert (tmp_path / "results" / "power" / "power.pdf").exists()
    (tmp_path / "paper.lav").write_text("mine")
    assert main(["examples"]) == 1 and (tmp_path / "paper.lav").read_text() == "mine"


def test_the_command_takes_each_of_lavaans_estimators():
    assert {*arguments.ESTIMATORS, *arguments.LAVAAN_ESTIMATORS} >= set(_ESTIMATORS)
