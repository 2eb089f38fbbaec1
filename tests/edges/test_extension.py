"""The design's promises: what an outsider can add, and what the package keeps to itself."""

import ast
import dataclasses
import inspect
import pickle
import re
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch

import torchsem
from conformance.recovery.checks import faults
from conformance.recovery.layers import Frobenius
from conformance.recovery.populations import draw
from torchsem import BWLoss, Discrepancy, OptionError, SEMModule, check_discrepancy
from torchsem._discrepancies.estimators import NAMED_ESTIMATORS
from torchsem._observation import kinds
from torchsem._observation.base import ObservationModel
from torchsem._observation.capabilities import Trait
from torchsem._options import ConventionArguments, EstimatorName, choices
from torchsem._spec.conventions import Conventions
from torchsem.datasets import PAPER_MODEL
from torchsem.lavaan import cfa

SOURCE = Path(torchsem.__file__).parent


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("pair", [("equal intercepts", "ordered items"), ("means", "clusters")])
def test_an_estimator_is_one_class_outside_the_package(pair):
    assert faults(draw(pair, 0), Frobenius) == []


def test_defining_an_estimator_has_no_side_effect(holzinger):
    class Impostor(Frobenius):
        name = "ml"

    own, ml = (SEMModule(PAPER_MODEL).fit(holzinger, estimator=x) for x in (Impostor, "ml"))
    assert ml.test().statistic == pytest.approx(85.306, abs=1e-3) and own.loss != ml.loss
    with pytest.raises(OptionError, match="is not one of"):
        SEMModule(PAPER_MODEL).fit(holzinger, estimator="Frobenius")


def test_the_public_check_passes_a_sound_estimator_and_leaves_the_seed_alone():
    state = torch.get_rng_state()
    check_discrepancy(Frobenius)
    assert torch.equal(state, torch.get_rng_state())


def _through_eigenvectors(sample, implied):
    roots = []
    for cov in (sample.cov, implied.cov):
        values, vectors = torch.linalg.eigh(cov)
        roots.append(vectors * values.sqrt().unsqueeze(-2) @ vectors.mT)
    return SOUND(sample._replace(cov=roots[0]), implied._replace(cov=roots[1]))


def SOUND(sample, implied):
    return Frobenius.loss(None, sample, implied)


@pytest.mark.parametrize(
    ("loss", "fault"),
    [
        (lambda s, i: SOUND(s, i).sum(), "one value for each"),
        (lambda s, i: SOUND(s, i).float(), "dtype"),
        (lambda s, i: -SOUND(s, i), "least where"),
        (lambda s, i: SOUND(s._replace(mean=None), i), "only the means"),
        (lambda s, i: SOUND(s, i) + SOUND(s, i).mean(), "its own data set"),
        (lambda s, i: SOUND(s, i).detach(), "torch operations"),
        (lambda s, i: SOUND(s, i) + 0.01 * i.cov.sum((-2, -1)), "gradient of loss must be 0"),
        (_through_eigenvectors, "repeated eigenvalues"),
    ],
)
def test_the_public_check_names_the_fault(loss, fault):
    with pytest.raises(AssertionError, match=fault):
        check_discrepancy(type("Faulty", (Discrepancy,), {"loss": staticmethod(loss)}))


@pytest.mark.parametrize(
    ("estimator", "fault"),
    [
        (dict, "subclass of torchsem.Discrepancy"),
        (type("Empty", (Discrepancy,), {}), "must define loss"),
        (type("Summed", (Discrepancy,), {"loss": lambda _, s, i: SOUND(s, i).sum()}), "shape"),
    ],
)
def test_a_fit_names_the_fault_in_a_class(holzinger, estimator, fault):
    with pytest.raises(OptionError, match=fault):
        SEMModule(PAPER_MODEL).fit(holzinger, estimator=estimator)


class LogNormalRows(ObservationModel):
    """A new kind of data: the model's variables are the logarithms of some columns."""

    title = "log-normal columns"
    keyword = "logged"
    lacks: ClassVar = {
        **ObservationModel.lacks,
        Trait.VARIABLES_ARE_COLUMNS: "the model sees their logarithms",
    }

    def __init__(self, table):
        super().__init__(table)
        logged = dict(table.data_options)["logged"]
        self.is_logged = torch.tensor([name in logged for name in table.observed])

    def variables(self, columns):
        return torch.where(self.is_logged, columns.where(self.is_logged, 1).log(), columns)

    def draw(self, *arguments):
        rows = super().draw(*arguments)
        return torch.where(self.is_logged, rows.exp(), rows)


def test_a_kind_of_data_is_one_class_and_one_line(holzinger, monkeypatch, tmp_path):
    monkeypatch.setattr(kinds, "KINDS", [*kinds.KINDS, f"{__name__}:LogNormalRows"])
    plain = holzinger.assign(x2=holzinger.x2.mask(holzinger.index % 9 == 0))
    skewed = plain.assign(x1=np.exp(plain.x1), x2=np.exp(plain.x2))
    build = {"groups": ["Pasteur", "Grant-White"], "group_equal": ["loadings"]}
    new, old = SEMModule(PAPER_MODEL, logged=["x1", "x2"], **build), SEMModule(PAPER_MODEL, **build)
    answers = []
    for model, data in ((new, skewed), (old, plain)):
        result = model.fit(data, group="school", missing="two_stage")
        model = pickle.loads(pickle.dumps(model))
        result.save(tmp_path / "result.json")
        scores = model.scores(data, group="school").to_numpy()
        loss = BWLoss(model)(data.dropna(subset="x2"), "school").item()
        answers.append([result.theta, result.se, result.test().statistic, scores, loss])
    for of_new, of_old in zip(*answers, strict=True):
        np.testing.assert_allclose(of_new, of_old, rtol=1e-4, atol=1e-6)
    assert (new.sample(50, torch.Generator())[..., :2] > 0).all()
    with pytest.raises(OptionError, match="log-normal columns: the model sees their logarithms"):
        new.fit(skewed, group="school", standardize=True)
    with pytest.raises(OptionError, match="Log-normal columns cannot be combined with ordered"):
        SEMModule(PAPER_MODEL, logged=["x1"], ordered=["x2"])


def test_only_observation_models_ask_what_kind_the_data_are():
    """`_spec` writes the table, `layout` lays it out, `lavaan` copies lavaan's defaults, and a
    study's population draws each kind of data.
    """
    allowed = ("_observation/", "_spec/", "lavaan/", "_structure/layout.py")
    allowed += ("studies/_population.py", "studies/_products.py")
    askers = [
        f"{path.relative_to(SOURCE).as_posix()}: {ast.unparse(node)}"
        for path in SOURCE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr in ("between", "interactions", "products", "split", "ordered")
        and re.search(r"(table|parsed)$", ast.unparse(node.value))
    ]
    assert len(askers) > 50 and [x for x in askers if not x.startswith(allowed)] == []


def test_tab_completion_shows_only_what_the_reference_lists(holzinger):
    model = SEMModule(PAPER_MODEL, ordered=False, means=True)
    for instance, base in ((model, torch.nn.Module()), (model.fit(holzinger), object())):
        names = [x for x in set(dir(instance)) - set(dir(base)) if not x.startswith(("_", "raw_"))]
        kind = type(instance)
        unlisted = [
            name
            for name in names
            if f"        {name}:" not in kind.__doc__
            and not (hasattr(kind, name) and inspect.getdoc(getattr(kind, name)))
        ]
        assert len(names) > 25 and unlisted == []


def test_the_options_types_agree_with_what_is_implemented():
    assert set(choices(EstimatorName)) == {*NAMED_ESTIMATORS, "mdsem_alpha", "mml"}
    fields = {field.name: field.type for field in dataclasses.fields(Conventions)}
    assert ConventionArguments.__annotations__ == fields


def test_numpys_booleans_and_strings_mean_what_pythons_do(holzinger):
    def answers(yes, no, word):
        model = SEMModule(
            PAPER_MODEL, None, word("marker"), yes, ordered=no, means=no, orthogonal=no, fixed_x=yes
        )
        result = model.fit(
            holzinger, estimator=word("ml"), standardize=yes, se=word("sandwich"), warm_start=no
        )
        criterion = BWLoss(model, yes, distributed=no, debias=no)
        return (
            result.summary(word("all"), ci=yes),
            result._record.origin.entries,
            cfa(PAPER_MODEL, holzinger, std_lv=yes, meanstructure=no, warn=no).summary(),
            model._as_text,
            repr(criterion),
        )

    assert answers(np.True_, np.False_, np.str_) == answers(True, False, str)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, x: BWLoss(model, standardize="no"),
        lambda model, x: BWLoss(model, distributed="no"),
        lambda model, x: model.fit(x, standardize="no"),
        lambda model, x: model.fit(x, warm_start="no"),
        lambda model, x: model.fit(x, distributed="no"),
        lambda model, x: model.fit(x, solver="alternating", scores="no"),
        lambda model, x: model.fit(x).diagram(stars="no"),
        lambda model, x: torchsem.bw_squared_rows(x, x, means="no"),
        lambda model, x: torchsem.bw_squared_rows(x, x, debias="no"),
    ],
)
def test_a_word_is_not_a_flag(holzinger, call):
    model = SEMModule(PAPER_MODEL)
    with pytest.raises(OptionError, match="='no' is not one of"):
        call(model, torch.tensor(holzinger[model.columns].to_numpy()))


@pytest.mark.slow
def test_importing_does_not_depend_on_the_programs_name(tmp_path):
    script = tmp_path / "torchsem-script.py"
    script.write_text("import torchsem, torch; print(torchsem.SEMModule, torch.ops.torchsem.solve)")
    code = f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=SOURCE.parent)
