"""Errors name their real cause, and the remedies that they offer work."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import HERE, THREE, close, draw, factor_cov, factor_text, read_data

import torchsem
from torchsem import (
    DataError,
    DataWarning,
    ModelSpec,
    ModelSyntaxError,
    OptionError,
    SEMModule,
    SizeError,
    lavaan,
    load_result,
    measurement_invariance,
)
from torchsem._cli import main

TWO = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6"
NESTED = pd.read_csv(HERE / "reference" / "lavaan_calls" / "data" / "nested.csv")
LEVELS = "level: 1\n f =~ y1 + y2 + y3; f ~ x1\nlevel: 2\n g =~ y1 + y2 + y3; g ~ x1"


def remedies(error):
    return dict(re.findall(r'(\w+)="([\w.]+)"', str(error.value)))


def test_the_remedy_for_fiml_with_ordered_items_works():
    data = read_data("likert.csv")
    data = data.assign(u1=data.u1.mask(data.index < 9))
    with pytest.raises(OptionError) as error:
        lavaan.cfa("f =~ u1 + u2 + u3 + u4", data, ordered=True, missing="fiml")
    assert lavaan.cfa("f =~ u1 + u2 + u3 + u4", data, ordered=True, **remedies(error)).n == 200


@pytest.mark.parametrize("name", ["MLR", "MLM", "MLMV", "ULSM", "ULSMV", "WLSM", "WLSMV"])
def test_the_words_that_fit_offers_for_lavaans_estimators_give_their_answers(name, holzinger):
    with pytest.raises(OptionError) as error:
        SEMModule(TWO).fit(holzinger, estimator=name)
    own = SEMModule(TWO, identification="marker").fit(holzinger, **remedies(error))
    wanted = lavaan.cfa(TWO, holzinger, estimator=name)
    close(own.se, wanted.se, 1e-5)
    close(own.test().statistic, wanted.test().statistic, 1e-4)


def test_invariance_takes_lavaans_words(holzinger):
    found = measurement_invariance(TWO, holzinger, "school", estimator="MLR", std_lv=True)
    wanted = lavaan.cfa(TWO, holzinger, group="school", group_equal="loadings", estimator="MLR")
    assert found.results["metric"].test().method == "yuan_bentler"
    close(found.table.statistic[1], wanted.test().statistic, 1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda tables: SEMModule(TWO).fit(tables),
        lambda tables: SEMModule(TWO, groups=["a", "b"]).fit(tables, group="school"),
        lambda tables: SEMModule(TWO).fit(iter(tables)),
        lambda tables: torchsem.explore(tables, 2),
        lambda tables: measurement_invariance(TWO, tables, "school"),
    ],
)
def test_a_list_of_tables_is_sent_to_pool(call, holzinger):
    with pytest.raises(DataError, match=r"torchsem\.pool"):
        call([holzinger, holzinger])


def test_a_predictor_that_was_centred_in_its_clusters_is_named():
    centred = NESTED.x1 - NESTED.groupby("cluster").x1.transform("mean")
    data = NESTED.assign(x1=centred, y1=NESTED.y1.mask(NESTED.index % 9 == 0))
    with pytest.raises(DataError, match=r"x1 has the same mean in every cluster.*level 1 alone"):
        lavaan.sem(LEVELS, data, cluster="cluster")
    assert lavaan.sem(LEVELS.removesuffix("; g ~ x1"), data.dropna(), cluster="cluster").converged


def test_dropped_rows_are_blamed_for_what_they_cause(holzinger):
    data = holzinger.assign(x1=1.0 * (holzinger.index < 20), x2=holzinger.x2.shift(20))
    with pytest.raises(DataError, match=r"Dropped 20 of 301 rows.*rows that remain.*x1"):
        SEMModule(TWO).fit(data)


def test_levels_may_have_any_names():
    named = LEVELS.replace("level: 1", "level: pupil").replace("level: 2", "level: school")
    assert str(ModelSpec(named)) == str(ModelSpec(LEVELS))
    with pytest.raises(ModelSyntaxError, match="'district' is a third"):
        ModelSpec(named + "\nlevel: district\n y1 ~~ y2")


def test_semopys_commas_are_read():
    assert str(ModelSpec("y1, y2 ~ x")) == str(ModelSpec("y1 + y2 ~ x"))


@pytest.mark.parametrize("line", ["START(1.5) a", "BOUND(0, 1) a", "CONSTRAINT(a = 2*b)"])
def test_semopys_commands_get_a_line_that_can_be_written(line):
    with pytest.raises(ModelSyntaxError, match="semopy's") as error:
        ModelSpec(f"y ~ a*x + b*z\n{line}")
    example = re.search(r"as in (.*?)\.(?:\s|$)", str(error.value))[1]
    assert str(ModelSpec(f"y ~ a*x + b*z\n{example}")) != "y ~ a*x + b*z"


def test_two_levels_that_would_not_fit_in_memory_are_refused_at_once():
    items = "f =~ " + " + ".join(f"x{k}" for k in range(1, 1501))
    with pytest.raises(SizeError, match="two-level fit's standard errors"):
        SEMModule(f"level: 1\n{items}\nlevel: 2\n{items}").fit(np.zeros((4, 1500)), cluster=[0] * 4)


def test_too_many_resamples_are_refused(holzinger, tmp_path, capsys):
    holzinger.to_csv(data := tmp_path / "data.csv")
    (model := tmp_path / "model.lav").write_text(TWO)
    flags = ["--test", "bollen_stine", "--bootstrap", "1000000000"]
    assert main(["fit", str(model), str(data), *flags]) == 1
    assert "past the limit" in capsys.readouterr().err


def test_debiasing_is_not_advised_for_clusters_whose_intervals_cover():
    rows = draw(factor_cov(3, 3), 1000) + 0.3 * draw(factor_cov(3, 3), 100, seed=1).repeat(10, 1)
    result = SEMModule(factor_text(3, 3)).fit(rows, cluster=np.arange(1000) % 100)
    assert "debias" not in str(result)


def test_a_warning_from_a_lavaan_call_points_at_the_callers_line(holzinger):
    with pytest.warns(DataWarning, match="Dropped") as caught:
        lavaan.cfa(THREE, holzinger.assign(x1=holzinger.x1.shift(1)))
    assert {each.filename for each in caught} == {__file__}


def test_a_saved_result_with_any_key_changed_is_refused_on_loading(holzinger, tmp_path):
    lavaan.cfa(TWO, holzinger).save(path := tmp_path / "result.json")
    text = path.read_text()
    keys = set(re.findall(r'"([\w ]+)":', text)) - {"float"}
    assert json.loads(text).keys() < keys
    for key in keys:
        path.write_text(text.replace(f'"{key}":', f'"{key}x":', 1))
        with pytest.raises(DataError):
            load_result(path)


def test_saving_a_pooled_model_without_regressions_gives_no_warning(tmp_path):
    tables = [x for _, x in read_data("holzinger_imputed.csv").groupby("imputation")]
    with warnings.catch_warnings(action="error"):
        lavaan.cfa(TWO, tables).save(tmp_path / "pooled.json")
    assert load_result(tmp_path / "pooled.json").n == 301
