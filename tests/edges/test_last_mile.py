"""From real files to a report: what people store, and what a reader of the report needs."""

import errno
import re
from pathlib import Path

import docx
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from cases import ITEMS, THREE, close, read_data, row

import torchsem
from torchsem import DataError, DataWarning, ModelSpec, OptionWarning, SEMModule, SizeError, lavaan
from torchsem._cli import main
from torchsem.io import read_model, read_table

WRITERS = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta, "por": pyreadstat.write_por}
SCALE = ["None", "Mild, at most", "Severe"]


@pytest.mark.parametrize("kind", WRITERS)
def test_blank_text_is_missing_and_digits_are_numbers(kind, tmp_path):
    table = pd.DataFrame({"G": ["a", "", " ", "01"], "X": ["1", "2.5", "", "4"]})
    WRITERS[kind](table, str(path := tmp_path / f"d.{kind}"))
    found = read_table(path, columns=["X"])
    assert found.G.isna().tolist() == [False, True, True, False] and found.G[3] == "01"
    assert found.X.tolist() == pytest.approx([1, 2.5, np.nan, 4], nan_ok=True)


def test_a_missing_code_may_be_a_label_and_must_match_something(tmp_path):
    table = pd.DataFrame({"x": [1.0, 8, 2], "age": [8.0, 9, 10]})
    pyreadstat.write_sav(
        table, str(path := tmp_path / "d.sav"), variable_value_labels={"x": {8: "Refused"}}
    )
    found = read_table(path, missing=["refused"])
    assert found.x.isna().tolist() == [False, True, False] and found.age[0] == 8
    with pytest.warns(DataWarning, match="No cell has the missing code 'Refuse', '-9'"):
        read_table(path, missing=["Refuse", "-9,10"])


def test_a_far_date_does_not_fail_a_read_and_damage_is_a_data_error(tmp_path):
    table = pd.DataFrame({"x": [1.0, 2], "when": [1e10, 1e13]})
    pyreadstat.write_sav(table, str(path := tmp_path / "d.sav"), variable_format={"when": "DATE11"})
    assert read_table(path, columns=["x"]).x.tolist() == [1, 2]
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(DataError, match="not readable SPSS"):
        read_table(path)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "sav"])
def test_answers_in_words_are_read_in_the_order_given(kind, tmp_path):
    table = pd.DataFrame(
        {"a": ["severe", "None", "", SCALE[1]], "b": ["No", "Yes", "Skip", "No"], "c": list("wxyz")}
    )
    path = tmp_path / f"d.{kind}"
    if kind == "sav":
        pyreadstat.write_sav(table, str(path))
    else:
        (table.to_csv if kind == "csv" else table.to_excel)(path, index=False)
    with pytest.raises(DataError, match="answers="):
        read_table(path, columns=["a", "b"])
    found = read_table(path, columns=["a", "b"], answers=[SCALE, ["No", "Yes"]], missing="Skip")
    wanted = [[3, 1], [1, 2], [np.nan, np.nan], [2, 1]]
    np.testing.assert_array_equal(found[["a", "b"]], wanted)
    assert found.c.tolist() == list("wxyz")


def test_a_huge_model_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "m.lav").open("wb") as file:
        file.truncate(2**31)
    with pytest.raises(SizeError, match="too large"):
        read_model(path)


@pytest.fixture
def command(tmp_path, monkeypatch, holzinger):
    monkeypatch.chdir(tmp_path)
    data = holzinger.rename(columns={"school": "SCHOOL"})
    data.assign(x1=data.x1.mask(data.index == 5, -99)).to_csv("pupils.csv", index=False)
    Path("m.lav").write_text(THREE)
    Path("other.lav").write_text(THREE + "\nf1 =~ x9")
    return lambda *flags: main(["fit", "m.lav", "pupils.csv", *flags])


def text_of(path):
    if path.endswith(".docx"):
        return " ".join(docx.Document(path).element.xpath("//w:t/text()"))
    if path.endswith(".xlsx"):
        return " ".join(
            str(x.value) for sheet in openpyxl.load_workbook(path) for cells in sheet for x in cells
        )
    return Path(path).read_text().replace("-{}", "-")


@pytest.mark.parametrize("name", ["r.html", "r.tex", "r.xlsx", "r.docx"])
def test_a_report_is_enough_to_repeat_the_analysis(command, name, capsys):
    assert command("--compare", "other.lav", "--modification-indices", "--report", name) == 0
    assert "far from the rest" in " ".join(capsys.readouterr().out.split())
    wanted = [
        "pupils.csv",
        "x7 + x8 + x9",
        torchsem.__version__,
        "--compare other.lav",
        "far from the rest",
    ]
    assert all(x in text_of(name) for x in (*wanted, "Residual test of the difference", "sepc"))


def test_invariance_has_a_report_and_the_group_is_found_in_any_case(command):
    assert command("--group", "school", "--invariance", "--na", "-99", "--report", "r.html") == 0
    assert all(x in text_of("r.html") for x in ("Measurement invariance", "strict", "Pasteur"))


def test_a_python_call_is_recorded_and_saved(holzinger, tmp_path):
    model = SEMModule(THREE, groups=["Pasteur", "Grant-White"], orthogonal=True)
    model.fit(holzinger, group=holzinger.school, estimator="ml").save(tmp_path / "r.json")
    torchsem.load_result(tmp_path / "r.json").write(tmp_path / "r.xlsx")
    found = pd.read_excel(tmp_path / "r.xlsx", "Analysis").groupby("part").text.agg("\n".join)
    wanted = "SEMModule(model, groups=('Pasteur', 'Grant-White'), orthogonal=True)"
    assert found.Call == wanted + ".fit(data, estimator='ml', group=...)" and found.Model == THREE


def test_the_journals_table(holzinger, tmp_path):
    result = lavaan.cfa(THREE, holzinger)
    raw, standardised = (row(result.estimates(x), "f1 =~ x2") for x in ("raw", "all"))
    result.write(tmp_path / "r.xlsx")
    cells = next(
        x for x in openpyxl.load_workbook(tmp_path / "r.xlsx")["Table"] if x[0].value == "f1 → x2"
    )
    wanted = [
        raw.est,
        raw.se,
        raw.pvalue,
        raw.ci_lower,
        raw.ci_upper,
        standardised.est,
        standardised.ci_lower,
        standardised.ci_upper,
    ]
    close([x.value for x in cells[1:]], wanted, 1e-12)
    assert '"< .001"' in cells[3].number_format
    assert 85.306 in pd.read_excel(tmp_path / "r.xlsx", "Fit").value.tolist()
    result.write(tmp_path / "r.tex")
    table = (tmp_path / "r.tex").read_text().split(r"\end{longtable}")[0]
    numbers = "0.55 & 0.10 & $<$ .001 & {[}0.36, 0.75{]} & 0.42 & {[}0.31, 0.54{]}"  # lavaan's
    assert rf"f1 $\rightarrow$ x2 & {numbers}" in table
    assert r"\caption" in table and "85.31" in table and "0.000" not in table


def test_a_failed_write_keeps_the_old_file_and_names_it(holzinger, tmp_path, monkeypatch):
    diagram, path = SEMModule(THREE).fit(holzinger).diagram(), tmp_path / "d.svg"
    path.write_text("earlier")

    def onto_a_full_disk(draft, *_, **__):
        draft.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device", str(draft))

    monkeypatch.setattr(Path, "write_text", onto_a_full_disk)
    with pytest.raises(OSError, match=r"No space.*d\.svg"):
        diagram.save(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_a_diagram_says_what_it_shows(holzinger, tmp_path):
    result = SEMModule(ModelSpec.exploratory(ITEMS, 3, "geomin")).fit(holzinger)
    strong = int((result.loadings("all").abs() >= 0.3).sum().sum())
    arrows = [
        len(re.findall(r"n[0-2] -> n([3-9]|1\d) ", result.diagram(cutoff=x).dot))
        for x in (0.3, 0, 1)
    ]
    assert arrows == [strong, 27, 9] and "below 0.3" in result.diagram().svg
    assert "Standardised" in result.diagram().svg and "Unstandardised" in result.diagram("raw").dot
    result.write(tmp_path / "r.html")
    assert (tmp_path / "r.html").read_text().count("background:rgba") == 27
    with pytest.warns(torchsem.SEMWarning):
        improper = lavaan.sem("f =~ x4 + x5 + x6; f ~~ -0.01*f", holzinger)
    assert "nan" not in improper.diagram().svg and "n/a" in improper.diagram().svg


def test_what_lavaan_runs_without_effect_runs_with_a_note(holzinger):
    plain = lavaan.cfa(THREE, holzinger)
    idle = {"parallel": "multicore", "start": "simple", "verbose": False, "group_equal": "loadings"}
    with pytest.warns(OptionWarning, match="group_equal= has no effect"):
        lavaan.cfa(THREE, holzinger, **idle)
    result = lavaan.cfa(THREE, holzinger, **idle, warn=False)
    close(result.theta, plain.theta, 0)
    assert all(
        f"{name}= has no effect" in " ".join(result.notes)
        for name in ("parallel", "start", "group_equal")
    )
    data, text = read_data("likert.csv"), "f =~ u1 + u2 + u3 + u4"
    with pytest.warns(OptionWarning, match="ordered item u1 has no effect"):
        fixed = lavaan.cfa(text + "; u1 ~~ 1*u1", data, ordered=True)
    assert row(fixed.estimates(), "u1 ~~ u1").est == pytest.approx(
        row(lavaan.cfa(text, data, ordered=True).estimates(), "u1 ~~ u1").est
    )


def test_a_group_block_takes_the_label_as_it_is_written(holzinger):
    text = "group: Grant-White  # the second\nx1 ~ x2\ngroup: Pasteur\nx1 ~ 0*x2"
    table = lavaan.sem(text, holzinger, group="school").estimates().query("op == '~'")
    assert dict(zip(table.group_label, table.est == 0, strict=True)) == {
        "Pasteur": True,
        "Grant-White": False,
    }
    assert str(ModelSpec(str(ModelSpec(text)))) == str(ModelSpec(text))


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_text_in_a_statistics_file_reads_as_in_a_csv(kind, tmp_path):
    columns = {"g": ["a", " a ", "NA", "SKIP"], "x": ["1", "2.5", "", "4"]}
    identifiers = {"id": ["007", "8", "9", "10"], "class": ["1.1", "1.10", "2.1", "2.1"]}
    WRITERS[kind](pd.DataFrame(columns | identifiers).add_suffix("_"), str(tmp_path / "d"))
    found = read_table(tmp_path / "d", missing="skip")
    assert found.g_.fillna("").tolist() == ["a", "a", "", ""] and found.x_.sum() == 7.5
    assert [found.id_.tolist(), found.class_.tolist()] == list(identifiers.values())


@pytest.mark.parametrize("digits", [18, 400])
def test_long_identifiers_stay_apart(digits, tmp_path):
    (path := tmp_path / "d.csv").write_text(f"x,id\n1,{10**digits}\n2,{10**digits + 1}\n3,\n")
    assert read_table(path, columns=["x"]).id.nunique() == 2


def test_a_broken_letter_in_an_unused_column_does_not_fail_a_read(tmp_path):
    table, path = pd.DataFrame({"größe": [1.0, 2], "note": ["a€b", "ü"]}), tmp_path / "d.sav"
    pyreadstat.write_sav(table, str(path), variable_value_labels={"größe": {1: "Süd"}})
    path.write_bytes(path.read_bytes().replace("a€b".encode(), b"a\xe2\x82 b"))
    with pytest.warns(DataWarning, match="faulty letters"):
        found = read_table(path, columns=["größe"], labels="größe")
    assert found["größe"].tolist() == ["Süd", 2] and found.note[1] == "ü"


def test_the_answer_that_no_scale_has_is_named(tmp_path):
    (path := tmp_path / "d.csv").write_text("a,b\nNo,1\nMaybe,2\nYes,3\n")
    with pytest.raises(DataError, match="Line 3 has 'Maybe'"):
        read_table(path, columns=["a"], answers=["No", "Yes"])


def test_weights_may_be_the_only_numbers_with_a_decimal_comma(command, holzinger):
    data = (10 * holzinger[ITEMS]).astype(int).assign(W=1.5 + holzinger.index % 2)
    data.to_csv("pupils.csv", sep=";", decimal=",", index=False)
    assert command("--weights", "w", "--se", "none") == 0


def test_a_write_keeps_links_and_permissions(holzinger, tmp_path):
    (real := tmp_path / "real.dot").touch(0o600)
    (link := tmp_path / "link.dot").symlink_to(real)
    SEMModule("x1 ~ x2").fit(holzinger).diagram().save(link)
    assert link.is_symlink() and "digraph" in real.read_text()
    assert real.stat().st_mode & 0o777 == 0o600


def test_a_path_that_cannot_be_written_is_refused_before_the_fit(command, capsys):
    Path("r.html").mkdir()
    assert command("--report", "r.html") == 1
    printed = capsys.readouterr()
    assert "r.html: it is a folder" in printed.err and not printed.out


def recorded_call(written, path):
    written.write(path)
    return pd.read_excel(path, "Analysis").set_index("part").text.Call


def test_a_recorded_call_has_its_arrays_of_options_and_no_data(holzinger, tmp_path):
    data, path = holzinger[::4], tmp_path / "r.xlsx"
    options = {"group_label": np.array([2, 1]), "group_equal": {"regressions"}}
    result = lavaan.sem("x1 ~ x2", data, group=data.sex.tolist(), **options)
    wanted = "(model, data, group=..., group_label=[2, 1], group_equal=['regressions'])"
    assert recorded_call(result, path) == "torchsem.lavaan.sem" + wanted
    options = {"group_partial": ["x6 ~ 1"], "estimator": "ml"}
    found = torchsem.measurement_invariance("f =~ x4 + x5 + x6", holzinger, "school", **options)
    wanted = "(model, data, group='school', group_partial=['x6 ~ 1'], estimator='ml')"
    assert recorded_call(found, path) == "measurement_invariance" + wanted


def test_the_journals_note_describes_the_sample(holzinger, tmp_path):
    path, imputed = tmp_path / "r.html", [holzinger, holzinger.assign(x1=holzinger.x1.round())]
    lavaan.sem("x1 ~ x2", imputed, group="school").write(path)
    assert "(156 in Pasteur, 145 in Grant-White), pooled over 2 imputations" in path.read_text()
    lavaan.cfa(THREE, sample_cov=holzinger[ITEMS].cov(), sample_nobs=301).write(path)
    assert ". CFI = 0.931, RMSEA = 0.092" in path.read_text()


def test_further_tables_keep_their_row_names_and_small_p_values(holzinger, tmp_path):
    result = lavaan.cfa(THREE, holzinger)
    further = {"Table": result.residuals(), "Gaps": pd.DataFrame({"a": pd.array([1, None])})}
    for name in ("r.xlsx", "r.tex"):
        result.write(tmp_path / name, further=further)
        assert "NA>" not in text_of(str(tmp_path / name)).replace("$", "")
    assert "\nx9 & 0.149 &" in (tmp_path / "r.tex").read_text()
    book = openpyxl.load_workbook(tmp_path / "r.xlsx")
    assert book["Table 2"]["A2"].value == "x1" and book["Table"]["A2"].value == "Parameter"
    p = next(cells[2] for cells in book["Fit"] if cells[1].value == "P-value")
    assert '"< .001"' in p.number_format


def test_a_report_says_why_it_has_no_comparison(command):
    Path("other.lav").write_text(THREE + "\nf1 =~ NA*x1\nf1 ~~ NA*f1")
    assert command("--compare", "other.lav", "--report", "r.html") == 3
    assert all(x in text_of("r.html") for x in ("cannot be compared", "not_identified"))


def test_a_damaged_saved_result_fails_as_it_is_loaded(tmp_path):
    whole = (Path(__file__).parents[1] / "data" / "result2.json").read_text()
    for text in (whole.replace('"tables"', '"other"'), "[" * 100_000):
        (path := tmp_path / "r.json").write_text(text)
        with pytest.raises(DataError, match="does not hold a saved result"):
            torchsem.load_result(path)


def test_lavaans_settings_for_its_own_solver_and_checks_are_noted(holzinger, command, capsys):
    idle = {"control": {"iter.max": 50}, "check.post": False, "baseline": False, "do.fit": True}
    notes = lavaan.sem("x1 ~ x2", holzinger, **idle).notes
    assert [x.split("=")[0] for x in notes] == ["control", "check_post", "baseline"]
    assert command("--lavaan", "cfa", "--group-equal", "loadings") == 0
    assert "has no effect" in capsys.readouterr().err
