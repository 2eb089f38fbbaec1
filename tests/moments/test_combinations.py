"""Groups, standardising, loaders and batches apply to every first stage."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import close, draw, factor_cov, factor_text, generator, read_data, row
from torch.utils.data import DataLoader

from torchsem import DataError, DataWarning, SEMModule

TEXT, NAMES = factor_text(3, 2), [f"x{j}" for j in range(1, 7)]
STAGES = {
    "complete": ({}, {}),
    "two-stage": ({}, {"missing": "two_stage"}),
    "fiml": ({}, {"missing": "fiml", "estimator": "ml"}),
    "ordinal": ({"ordered": NAMES[:4]}, {}),
    "dwls": ({"ordered": NAMES[:4]}, {"estimator": "dwls"}),
}
GROUP = np.arange(900) % 3 == 0
every_stage = pytest.mark.parametrize("stage", STAGES)


def rows(stage, seed=0):
    x = draw(factor_cov(3, 2), 900, seed=seed) + 1
    if "missing" in STAGES[stage][1]:
        x[x[:, 0] > 1.8, 4] = torch.nan
    if STAGES[stage][0]:
        x[:, :4] = torch.bucketize(x[:, :4].contiguous(), x.new_tensor([0.5, 1.5])).double()
    return x


@every_stage
def test_groups_with_nothing_tied_are_the_separate_fits(stage):
    (build, options), x = STAGES[stage], rows(stage)
    together = SEMModule(TEXT, groups=[True, False], **build).fit(x, group=GROUP, **options)
    alone = SEMModule(TEXT, means=True, **build).fit(x[~GROUP], **options)
    found = together.estimates("all").query("group == 2")
    close(*(t[["est", "se"]].to_numpy(copy=True) for t in (found, alone.estimates("all"))), 1e-5)


@pytest.mark.slow_but_one_in(3)
@every_stage
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
def test_a_loader_and_a_batch_give_the_fit_of_the_rows(stage, standardize, grouped):
    (build, options), x = STAGES[stage], rows(stage)
    build = {**build, "groups": [True, False], "group_equal": "loadings"} if grouped else build
    model, options = SEMModule(TEXT, **build), {**options, "standardize": standardize}
    table = pd.DataFrame(x.numpy(), columns=NAMES).assign(site=GROUP)
    site, labels = ("site", GROUP) if grouped else (None, None)
    held = model.fit(table, group=site, **options)
    streamed = model.fit(DataLoader(table.to_dict("records"), 250), group=site, **options)
    batch = model.fit_batch([rows(stage, seed=1), x], group=labels, **options)
    for found in (streamed, batch[1]):
        close(found.theta, held.theta, 1e-5)
        close(found.vcov, held.vcov, 1e-6)
        close(found.test().statistic, held.test().statistic, 1e-3)
    close(batch.se[1], held.se, 1e-5)


def test_ordered_items_in_groups_match_lavaan():
    data, text = read_data("likert.csv").clip(2, 4), "f =~ u1+u2+u3+u4; h =~ u5+u6+u7+u8"
    model = SEMModule(text, None, "marker", False, ["a", "b"], "loadings", ordered=True)
    result = model.fit(data, group=["a"] * 100 + ["b"] * 100, estimator="dwls")
    found, table = result.fit_indices(), result.estimates()
    close([found[k] for k in ("df", "chisq_scaled", "rmsea_robust")], [44, 44.43949, 0.04253], 1e-4)
    close([row(table, "f =~ u2", 2).se, row(table, "u3 | t1", 2).se], [0.10504, 0.12619], 1e-5)
    drawn = model.sample(40_000, generator(0))
    close(drawn.mean(1), np.stack([data[:100].mean() - 2, data[100:].mean() - 2]), 0.02)


def test_a_group_or_member_that_lacks_a_category():
    x, model = rows("ordinal"), SEMModule(TEXT, ordered=NAMES[:4])
    short = x.clone()
    short[:, 1].clamp_(max=1)
    with pytest.warns(DataWarning, match="1 of 2"):
        batch = model.fit_batch([x, short])
    assert batch.status == ("converged", "invalid_data")
    with pytest.raises(DataError, match=r"category 2 of the ordered item 'x2'.*group 1"):
        SEMModule(TEXT, ordered=NAMES[:4], groups=[0, 1]).fit(
            torch.cat([x, short]), group=[0] * 900 + [1] * 900
        )
