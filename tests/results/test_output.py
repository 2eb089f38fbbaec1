"""What people read: tests and indices on screen, p-values, the journal's table, Word and help."""

import inspect
import io
import json
import math
import re
import sys

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
import yaml
from cases import HERE, THREE

from torchsem import SEMModule, lavaan, load_result
from torchsem._cli import main
from torchsem._cli.outputs import print_table
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._results.reports.fit_indices import FitIndices
from torchsem.lavaan import _translation

UNSCALED = "The χ² is unscaled"


def written(result, path, **options):
    """A Word report's tables as lists of rows, and the note under the first."""
    result.write(path / "r.docx", **options)
    document = docx.Document(path / "r.docx")
    tables = [
        [[cell.text for cell in row.cells] for row in table.rows] for table in document.tables
    ]
    return tables, document.paragraphs[1].text


def journal_of(result, path):
    """The journal's lines as {heading: {name: cells}}, and its note."""
    tables, note = written(result, path)
    lines = {}
    for name, *cells in tables[0][1:]:
        if cells[0] == name:  # A heading spans its row.
            under_heading = lines[name] = {}
        else:
            under_heading[name] = cells
    return lines, note


@pytest.mark.parametrize(
    ("statistic", "pvalue", "shown"),
    [
        (30.0, 1e-6, "30.000 on 2 df, p < 0.001"),
        (3.0, 0.2231, "3.000 on 2 df, p = 0.223"),
        (3.0, math.nan, "3.000 on 2 df, with no p-value"),
        (math.nan, math.nan, "not available"),
    ],
)
def test_a_test_displays_itself(statistic, pvalue, shown):
    test = ChiSquareTest(statistic, 2, pvalue, "wald", note="<b>")
    assert repr(test) == str(test) == f"Wald test: {shown}\n<b>"
    page = test._repr_html_()
    assert "Wald test" in page and "&lt;b&gt;" in page and "nan" not in page
    assert ("<td>&lt; 0.001</td>" in page) == (pvalue < 0.001)


def test_fit_indices_display_as_a_table_and_stay_a_dict():
    plain = {"df": 24, "pvalue": 1e-9, "cfi": 0.9312, "cfi_robust": 0.95, "gfi": math.nan}
    indices = FitIndices(plain)
    lines = [line.split() for line in repr(indices).splitlines()]
    assert lines[1:5] == [
        ["plain", "_robust"],
        ["df", "24"],
        ["pvalue", "<", "0.001"],
        ["cfi", "0.931", "0.950"],
    ]
    assert lines[-1][-1] == "gfi." and ">0.950</td>" in indices._repr_html_()
    assert isinstance(indices, dict) and json.dumps(indices) == json.dumps(plain)
    torch.save({"indices": indices}, checkpoint := io.BytesIO())
    checkpoint.seek(0)
    assert torch.load(checkpoint, weights_only=True)["indices"]["pvalue"] == 1e-9


def test_no_p_value_is_printed_as_0(tmp_path, capsys):
    saved = load_result(HERE / "data" / "result1.json")  # Its stored overview says 0.000.
    assert re.search(r"P-value +< 0\.001", saved.summary()) and " 0.000 " in saved.summary()
    table = pd.DataFrame({"step": list("abc"), "diff_pvalue": [1e-8, 0.5, None], "change": 0.0})
    tables, _ = written(saved, tmp_path, further={"Steps": table})
    assert tables[-1][1:3] == [["a", "< 0.001", "0.000"], ["b", "0.500", "0.000"]]
    p_values = [row[4] for rows in tables if "P(>|z|)" in rows[0] for row in rows]
    assert "< 0.001" in p_values and "0.000" not in p_values
    print_table("Steps", table)
    assert " ".join(capsys.readouterr().out.split()).endswith(
        "a < 0.001 0.000 b 0.500 0.000 c 0.000"
    )


def test_the_note_says_when_its_chi_square_is_unscaled(holzinger, tmp_path):
    def note_of(data, **options):
        lavaan.cfa(THREE, data, **options).write(tmp_path / "r.tex")
        text = (tmp_path / "r.tex").read_text(encoding="utf-8")
        return text.replace(r"$\chi$$^2$", "χ²").split(r"\end{longtable}")[0]

    plain = note_of(holzinger)
    assert UNSCALED in plain and "correction, CFI = 0.931, RMSEA = 0.092" in plain  # lavaan's
    assert (
        "Robust CFI" in (robust := note_of(holzinger, estimator="MLM")) and UNSCALED not in robust
    )
    imputed = [holzinger, holzinger.assign(x1=holzinger.x1.round())]
    assert UNSCALED in note_of(imputed) and UNSCALED not in note_of(imputed, estimator="MLM")


def test_the_table_of_a_regression_has_the_intervals_of_least_squares(holzinger, tmp_path):
    data = holzinger.assign(x4=1000 * holzinger.x4)
    slope = data.x4.cov(data.x5) / data.x4.var()
    se = math.sqrt((data.x5 - slope * data.x4).var() / data.x4.var() / len(data))
    tables, _ = written(lavaan.sem("x5 ~ x4", data), tmp_path, level=0.9)
    assert tables[0][0] == ["Parameter", "Estimate", "SE", "p", "90% CI", "Standardised", "90% CI"]
    interval = f"[{slope - 1.645 * se:.2g}, {slope + 1.645 * se:.2g}]"
    correlation = f"{data.x4.corr(data.x5):.2f}"
    assert tables[0][2][:6] == [
        "x4 → x5",
        f"{slope:.2g}",
        f"{se:.2g}",
        "< .001",
        interval,
        correlation,
    ]


def test_the_table_of_latent_classes_has_their_means_and_log_odds(tmp_path):
    y = np.random.default_rng(0).normal(size=120) + np.repeat([0, 20], [90, 30])
    result = SEMModule("y ~ 1", classes=2).fit(pd.DataFrame({"y": y}), starts=2)
    lines, note = journal_of(result, tmp_path)
    assert lines["Means and intercepts (class 2)"]["y"][0] == f"{y[90:].mean():.2f}"
    log_odds = lines["Log odds against class 1 (class 2)"]["Intercept"]
    assert log_odds[:2] == [f"{math.log(30 / 90):.2f}", f"{math.sqrt(1 / 30 + 1 / 90):.2f}"]
    assert log_odds[4:] == ["", ""]
    assert f"BIC = {result.fit_indices()['bic']:.2f}, entropy = 1.00, with 5 free" in note
    assert "no χ² test" in note and "CFI" not in note


def test_the_table_of_an_item_response_model_has_thresholds_and_the_link(holzinger, tmp_path):
    items = holzinger[["x1", "x2", "x3"]]
    model = SEMModule("f =~ x1 + x2 + x3", ordered=True, link="logit")
    lines, note = journal_of(model.fit((items > items.median()).astype(int)), tmp_path)
    assert list(lines) == ["Loadings", "Thresholds"] and "x2, threshold 1" in lines["Thresholds"]
    assert "with the logit link" in note and "Log-likelihood = -" in note


def test_the_table_names_what_is_moderated_and_what_varies(holzinger, tmp_path):
    data = holzinger.assign(age=holzinger.ageyr - 13)
    model = SEMModule("x5 ~ x4", moderators={"age": ["x5 ~ x4", "x5 ~ 1", "x5 ~~ x5"]})
    lines, note = journal_of(model.fit(data), tmp_path)
    moderated = {"x4 → x5", "Intercept of x5", "Log variance of x5"}
    assert lines["Moderators' slopes"].keys() == {f"{name}, by age" for name in moderated}
    assert "moderators of 0" in note
    result = SEMModule("x5 ~ data(age)*x4 + x6").fit(data)
    lines, note = journal_of(result, tmp_path)
    assert lines["Paths"]["x4 → x5 (age)"] == ["varies", *[""] * 5] and "that varies" in note
    result.write(tmp_path / "r.xlsx")
    assert openpyxl.load_workbook(tmp_path / "r.xlsx")["Table"]["B4"].value == "varies"


def test_word_holds_names_as_text_and_splits_a_wide_table(holzinger, tmp_path):
    name = "<w:p>&größe 年齢"
    data = holzinger.rename(columns={"x1": name}).replace({"Pasteur": "a\x0bb"})
    wide = pd.DataFrame([np.arange(70.0)], ["row"]).add_prefix("v")  # Word allows 63 columns.
    result = lavaan.sem(f"x2 ~ `{name}`", data, group="school")
    tables, note = written(result, tmp_path, further={"Wide": wide})
    assert tables[0][2][0] == f"{name} → x2" and "156 in a\ufffdb" in note
    parts = [rows for rows in tables if rows[0][0] == "Wide"]
    assert all(len(rows[0]) < 15 and rows[1][0] == "row" for rows in parts)
    assert [float(cell) for rows in parts for cell in rows[1][1:]] == list(range(70))


def test_the_command_asks_for_python_docx_before_it_fits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "docx", None)
    assert main(["fit", "m.lav", "d.csv", "--report", "r.docx"]) == 1
    assert "extra 'files'" in capsys.readouterr().err


@pytest.mark.parametrize("call", [lavaan.cfa, lavaan.sem, lavaan.growth, lavaan.lavaan])
def test_help_lists_exactly_the_arguments_that_are_accepted(call, monkeypatch):
    accepted = set()

    def note_the_names(where, options, known):
        accepted.update(known)
        raise LookupError

    monkeypatch.setattr(_translation, "check_names", note_the_names)
    with pytest.raises(LookupError):
        call("y ~ x")
    described, _, idle = inspect.getdoc(call).partition("\n    options:")
    names = set(", ".join(re.findall(r"(?m)^    (\w[\w, ]*):", described)).split(", "))
    idle_names = set(re.findall(r"`(\w+)`", idle.partition("Returns:")[0]))
    assert names | idle_names == accepted | {"model", "data"}
    assert inspect.signature(call).parameters.keys() == names | {"options"}


def test_fit_indices_go_into_yaml_as_a_plain_dict_does(holzinger):
    indices = SEMModule("f =~ x1 + x2 + x3 + x4").fit(holzinger).fit_indices()
    assert yaml.safe_load(yaml.safe_dump(indices)) == indices == yaml.safe_load(yaml.dump(indices))
