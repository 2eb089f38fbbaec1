"""Every cell of the table of capabilities: what it allows runs, and the rest is refused by it."""

import functools
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torchsem import BWLoss, OptionError, SEMModule, SEMWarning, impute, pool
from torchsem._observation import capabilities as table
from torchsem._observation.base import ObservationModel
from torchsem._observation.kinds import special_kinds
from torchsem.studies._population import Population

ROWS = 240
ONE_LEVEL = "f =~ x1 + x2 + x3\ny ~ f + w"
ITEMS = "\nx1 | t1\nx2 | t1\nx3 | t1"
LEVEL_2 = "level: 2\nx1 ~~ x2 + x3 + y\nx2 ~~ x3 + y\nx3 ~~ y"
SYNTAX = {
    "continuous rows": ONE_LEVEL,
    "two levels": f"level: 1\n{ONE_LEVEL}\n{LEVEL_2}",
    "a latent interaction": f"{ONE_LEVEL} + f:w",
    "ordered items": ONE_LEVEL + ITEMS,
    "the logit link": ONE_LEVEL + ITEMS,
    "random slopes": f'level: 1\n{ONE_LEVEL} + rv("s")*u\n{LEVEL_2}',
    "data() or moderators": ONE_LEVEL.replace("x3", 'data("u")*x3'),
    "ordered items with data() or moderators": ONE_LEVEL.replace("x3", 'data("u")*x3') + ITEMS,
    "latent classes": ONE_LEVEL,
    "latent classes of ordered items": "y ~ w\nf =~ u\ny ~~ 0*f" + ITEMS,
}
EQUAL_CLASSES = {
    "classes": 2,
    "group_equal": ["loadings", "residuals", "regressions", "means", "lv.variances"],
}
OPTIONS = {
    "the logit link": {"link": "logit"},
    "latent classes": EQUAL_CLASSES,
    "latent classes of ordered items": EQUAL_CLASSES,
}
POPULATION = "f =~ 0.7*x1 + 0.7*x2 + 0.7*x3\ny ~ 0.3*f + 0.2*w"
POPULATIONS = {
    "two levels": f"level: 1\n{POPULATION}\nlevel: 2\ny ~~ 0.2*y",
    "a latent interaction": f"{POPULATION} + 0.2*f:w",
    "ordered items": f"{POPULATION}\nx1 | 0*t1",
    "the logit link": f"{POPULATION}\nx1 | 0*t1",
    "latent classes of ordered items": f"{POPULATION}\nx1 | 0*t1",
    "random slopes": f'level: 1\n{POPULATION} + rv("s")*u\nlevel: 2\ny ~~ 0.2*y',
    "data() or moderators": f'{POPULATION} + data("u")*x1',
    "ordered items with data() or moderators": f'{POPULATION} + data("u")*x2\nx1 | 0*t1',
}
KINDS = {kind.title: kind for kind in (ObservationModel, *special_kinds())}


class Case:
    """One kind's model and data."""

    def __init__(self, title):
        rng, self.title, self.syntax = np.random.default_rng(0), title, SYNTAX[title]
        f, w = rng.normal(size=(2, ROWS))
        values = f[:, None] + rng.normal(size=(ROWS, 4)) + rng.normal(size=(40, 4)).repeat(6, 0)
        self.data = pd.DataFrame(values, columns=["x1", "x2", "x3", "y"]).assign(w=w, v=w**2)
        self.data["u"] = rng.uniform(0.5, 1.5, ROWS)
        self.has_no_items = " | " not in self.syntax
        if "classes" in title:  # Two real classes, without which the fits would be slow.
            self.data["y"] += 8 * (np.arange(ROWS) % 3 == 0)
        if not self.has_no_items:
            self.data[["x1", "x2", "x3"]] = (values[:, :3] > 0).astype(float)
        self.keeping_rows = "two_stage" if self.has_no_items else "pairwise"
        if table.Trait.SAMPLE_MOMENTS in KINDS[title].lacks:
            self.keeping_rows = "fiml"
        self.labels = {"cluster": np.arange(ROWS) // 6} if "level" in self.syntax else {}
        self.starts = {"starts": 2} if "classes" in title else {}
        self.model = self.built(dtype=torch.float64)
        self.result = self.model.fit(self.data, **self.labels, **self.starts)
        self.x = torch.tensor(self.data[self.model.columns].to_numpy())

    def built(self, syntax=None, **options):
        return SEMModule(syntax or self.syntax, **OPTIONS.get(self.title, {}), **options)

    def imputed(self):
        return self.fit(impute(self.data.assign(y=self.data.y[1:]), 2)[0])

    def fit(self, data=None, **options):
        data = self.data if data is None else data
        return self.built().fit(data, **self.labels, **self.starts, **options).theta

    def loss(self, **options):
        return BWLoss(self.built(), **options)(self.x, **self.labels)

    def scores(self, method):
        return self.model.scores(self.x, method, **self.labels)

    @functools.cached_property
    def with_product(self):
        model = self.built(self.syntax.replace("y ~ ", "y ~ v + w:v + ", 1))
        return model.fit(self.data, **self.labels, **self.starts)

    def bifactor(self):
        """These models have no general factor, which is found only if the kind is allowed."""
        try:
            self.result.bifactor_indices()
        except OptionError as error:
            if "general" not in str(error):
                raise
            return 0.0

    def normal_errors(self):
        """A fit by likelihood takes them, so for ordered items only the table itself is asked."""
        if not self.has_no_items and self.keeping_rows == "fiml":
            self.result._fit.observation.require(table.NORMAL_THEORY_ERRORS)
        return self.fit(se="normal")

    def original_mdsem(self):
        syntax = self.syntax.replace("y ~ f + w", "f =~ y") if self.title[0] == "c" else self.syntax
        return (
            self.built(syntax).fit(self.data, estimator="mdsem_alpha", alpha=1, **self.labels).loss
        )

    def lightning_metrics(self):
        from torchsem.lightning._metrics import EpochFit

        epoch = EpochFit(BWLoss(self.model))
        epoch.add(self.x)
        return epoch.value("srmr")

    def transformer(self):
        from torchsem.sklearn import SEMTransformer

        return SEMTransformer(self.syntax).fit_transform(self.data[self.model.columns])


CALLS = {
    table.FIXED_PREDICTORS: lambda c: c.built(fixed_x=True).theta,
    table.EFFECT_CODING: lambda c: c.built(effect_coding="loadings").theta,
    table.GIVEN_MOMENTS: lambda c: c.built().fit(cov=c.result.sample_cov, n=ROWS).theta,
    table.LOADER: lambda c: c.fit(iter([c.data[:100], c.data[100:]]), se=None),
    table.WEIGHTS: lambda c: c.fit(weights=1 + np.arange(ROWS) % 2),
    table.NORMAL_MISSING_VALUES: lambda c: c.fit(
        missing="fiml", estimator="ml" if c.has_no_items else "bw"
    ),
    table.PAIRWISE_MISSING_VALUES: lambda c: c.fit(missing="pairwise"),
    table.AUXILIARY: lambda c: c.fit(auxiliary=["v"], missing=c.keeping_rows),
    table.IMPUTED_TABLES: Case.imputed,
    table.MARGINAL_LIKELIHOOD: lambda c: c.fit(estimator="mml"),
    table.ITEM_PARAMETERS: lambda c: list(c.result.item_parameters().query("item != 'x3'").est),
    table.POOLING: lambda c: pool([c.result, c.result]).theta,
    table.BIFACTOR_INDICES: Case.bifactor,
    table.STANDARDIZE: lambda c: c.fit(standardize=True),
    table.SHRINKAGE: lambda c: c.fit(shrinkage=0.1),
    table.NORMAL_THEORY_ESTIMATORS: lambda c: c.fit(estimator="gls"),
    table.OTHER_ESTIMATORS: lambda c: c.fit(estimator="dwls"),
    table.DEBIAS: lambda c: c.fit(debias=True),
    table.ALTERNATING_SOLVER: lambda c: c.fit(solver="alternating", max_iterations=5),
    table.ORIGINAL_MDSEM: Case.original_mdsem,
    table.PENALTIES: lambda c: c.built().fit_path(c.data, "y ~ w", strengths=2, **c.labels).theta,
    table.NORMAL_THEORY_ERRORS: Case.normal_errors,
    table.NAIVE_ERRORS: lambda c: c.fit(se="naive"),
    table.BOLLEN_STINE: lambda c: c.result.test("bollen_stine", bootstrap=3).pvalue,
    table.SIMPLE_SLOPES: lambda c: c.with_product.simple_slopes("w", "v").est.to_numpy(),
    table.CONDITIONAL_EFFECTS: lambda c: list(
        c.with_product.conditional_effects("w", "y", "v").est
    ),
    table.INTRACLASS_CORRELATIONS: lambda c: c.result.icc().icc.to_numpy(),
    table.LOSS: Case.loss,
    table.MOMENTUM: lambda c: c.loss(momentum=0.1),
    table.DEBIASED_LOSS: lambda c: c.loss(debias=True),
    table.MOMENTS_OF: lambda c: c.model.moments_of(c.x, **c.labels).cov,
    table.SOLVE: lambda c: c.model.solve(
        *(x[0, 0] for x in c.result._fit.sample.moments.tensors())
    ),
    table.LIGHTNING_METRICS: Case.lightning_metrics,
    table.SAMPLE: lambda c: c.model.sample(ROWS, torch.Generator(), **c.labels),
    table.DISTRIBUTION: lambda c: c.model.distribution().mean,
    table.DENSITY: lambda c: c.model.log_prob(c.x, **c.labels),
    table.PREDICT: lambda c: c.model.predict(c.x),
    table.CLASS_PROBABILITIES: lambda c: c.model.class_probabilities(c.x),
    table.REGRESSION_SCORES: lambda c: c.scores("regression"),
    table.BARTLETT_SCORES: lambda c: c.scores("bartlett"),
    table.DECOMPOSITION_SCORES: lambda c: c.scores("mdsem"),
    table.ENCODER: lambda c: c.model.encoder().weight,
    table.TRANSFORMER: Case.transformer,
    table.STUDY_POPULATION: lambda c: (
        Population(POPULATIONS.get(c.title, POPULATION), **OPTIONS.get(c.title, {})).cov
    ),
}
case_of = functools.cache(Case)


@pytest.mark.parametrize("operation", table.OPERATIONS, ids=lambda operation: operation.name)
@pytest.mark.parametrize("title", KINDS)
def test_cell(title, operation):
    unmet = [need for need in operation.needs if need.trait in KINDS[title].lacks]
    if (
        title in OPTIONS and operation == table.TRANSFORMER
    ):  # It has no argument to ask for this kind.
        assert unmet
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SEMWarning)
        case = case_of(title)
        if not unmet:
            assert (
                torch.asarray(CALLS[operation](case), copy=True, requires_grad=False)
                .isfinite()
                .all()
            )
            return
        with pytest.raises(unmet[0].error) as caught:
            CALLS[operation](case)
    reasons = [x.refusal or f"with {title}: {KINDS[title].lacks[x.trait]}." for x in unmet]
    assert any(reason in str(caught.value) for reason in reasons)


def test_the_manual_shows_the_table():
    script = runpy.run_path(Path(__file__).parents[2] / "docs" / "capability_table.py")
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"]()
