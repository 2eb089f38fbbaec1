"""Summaries, reports and saved results."""

import json
from html.parser import HTMLParser

import openpyxl
import pandas as pd
import pytest
from cases import HERE, THREE, close, fit_case, row

from torchsem import DataError, OptionError, SEMModule, lavaan, load_result

NAME = "=<b>&$x_1^%#{\\"
MEDIATION = "x5 ~ a*x4; x6 ~ b*x5 + x4; indirect := a*b"


@pytest.fixture
def odd(holzinger):
    data = holzinger.rename(columns={"x1": NAME}).replace({"Pasteur": "@<i>"})
    return lavaan.cfa(f"f =~ x2 + `{NAME}` + x3 + x4", data, group="school")


def line_of(text, start):
    return next(line for line in text.splitlines() if line.strip().startswith(start)).split()


def test_intervals_and_r_squared_in_the_summary(holzinger):
    result = SEMModule(MEDIATION).fit(holzinger)
    effect, path = (
        row(result.estimates(), "indirect :="),
        row(result.estimates(level=0.9), "x5 ~ x4"),
    )
    plain = result.summary()
    assert line_of(plain, "indirect")[5:7] == [f"{effect.ci_lower:.3f}", f"{effect.ci_upper:.3f}"]
    assert plain.count("97.5%") == 1 and "R-square" not in plain
    full = result.summary(ci=True, level=0.9, r_squared=True)
    assert line_of(full, "x4 (a)")[6:8] == [f"{path.ci_lower:.3f}", f"{path.ci_upper:.3f}"]
    explained = line_of(full.split("R-square")[1], "x5")[1]
    assert explained == f"{holzinger.x4.corr(holzinger.x5) ** 2:.3f}"


def test_tables_name_the_groups():
    result = fit_case("groups_scalar")[1]
    for name in ("estimates", "r_squared", "modification_indices", "score_tests", "reliability"):
        table = getattr(result, name)()
        assert table.columns[-1] == "group_label"
        assert list(table.group_label) == [("Pasteur", "Grant-White")[g - 1] for g in table.group]


def test_a_workbook_holds_text_as_text(odd, tmp_path):
    odd.write(tmp_path / "report.xlsx")
    book = openpyxl.load_workbook(tmp_path / "report.xlsx")
    assert all(cell.data_type != "f" for sheet in book for cells in sheet for cell in cells)
    table = pd.read_excel(tmp_path / "report.xlsx", "Estimates")
    assert tuple(table.loc[1, ["op", "rhs", "group_label"]]) == ("=~", NAME, "@<i>")
    close(table.est.to_numpy(), odd.estimates().est.to_numpy(), 1e-12)


def test_latex_escapes_names(odd, tmp_path):
    odd.write(tmp_path / "report.tex")
    text = (tmp_path / "report.tex").read_text(encoding="utf-8")
    assert r"=$<$b$>$\&\$x\_1\textasciicircum{}\%\#\{\textbackslash{} & " in text
    assert f"{odd.estimates().est[1]:.3f}" in text and NAME not in text


def test_a_page_is_whole_and_holds_no_markup_of_the_users(odd, tmp_path):
    odd.write(tmp_path / "report.html", stars=True)
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.update([tag, *dict(attributes)])
    parser.handle_data = texts.append
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert {"svg", "table"} <= tags and not tags & {"b", "i", "script", "src", "href"}
    assert NAME in texts and "@<i>" in texts


@pytest.mark.parametrize("name", ["paper", "groups_scalar", "growth", "ordinal", "mediation"])
def test_a_saved_result_is_the_same(name, tmp_path):
    result = fit_case(name)[1]
    result.save(tmp_path / "fit.json")
    saved = load_result(tmp_path / "fit.json")
    assert saved.summary("all", ci=True, r_squared=True) == result.summary(
        "all", ci=True, r_squared=True
    )
    assert saved.diagram().svg == result.diagram().svg and saved.test() == result.test()
    assert saved.fit_indices() == pytest.approx(result.fit_indices(), nan_ok=True)
    pd.testing.assert_frame_equal(saved.estimates(), result.estimates(), check_dtype=False)
    close(saved.vcov, result.vcov, 0)
    with pytest.raises(OptionError, match="95%"):
        saved.estimates(level=0.9)


def test_a_result_without_a_test_can_be_saved(holzinger, tmp_path):
    SEMModule(THREE).fit(holzinger, estimator="mdsem_alpha", alpha=1).save(tmp_path / "fit.json")
    with pytest.raises(OptionError, match="no test of fit"):
        load_result(tmp_path / "fit.json").test()


def test_format_1_opens(tmp_path):
    saved = load_result(HERE / "data" / "result1.json")
    assert (saved.df, round(saved.test().statistic, 3)) == (48, 115.851)
    assert saved.estimates("all").group_label.iloc[-1] == "Grant-White"
    saved.write(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (json.dumps({"kind": "torchsem result", "format": 99}), "later"),
        ("[1]", "does not hold"),
        ("{", "does not hold"),
    ],
)
def test_another_file_is_refused(tmp_path, content, words):
    (tmp_path / "fit.json").write_text(content)
    with pytest.raises(DataError, match=words):
        load_result(tmp_path / "fit.json")


@pytest.mark.parametrize("options", [{}, {"estimator": "ML"}, {"solver": "alternating"}])
def test_a_saturated_model_has_a_loss_of_0(holzinger, options):
    result = SEMModule("f =~ x4 + x5 + x6").fit(holzinger, **options)
    assert line_of(result.summary(), "Loss") == ["Loss", "0"]


def test_a_batchs_member_and_a_paths_best_say_where_they_came_from(holzinger, tmp_path):
    model = SEMModule("f =~ x4 + x5 + x6 + x1")
    batch = model.fit_batch([holzinger] * 2, estimator="ml")
    path = model.fit_path(holzinger, ["f =~ x1"], strengths=3, estimator="ml")
    for result, call in ((batch[1], "fit_batch(data, estimator="), (path.best, "strengths=3, est")):
        result.write(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert call in page and "x4 + x5 + x6" in page
