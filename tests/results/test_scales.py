"""Reliability on the observed scale and at two levels, bifactor indices, and HTMT."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from cases import HERE, ITEMS, THREE, close, fit_case, reference
from scipy import special

from torchsem import ModelSpec, OptionError, SEMModule
from torchsem._observation.ordered.sum_scores import SumsOfCodes
from torchsem.datasets import bfi
from torchsem.lavaan import cfa

SEMTOOLS = reference("scales")
DATA = HERE / "reference" / "lavaan_calls" / "data"
TWO = "f =~ u1 + u2 + u3 + u4; h =~ u5 + u6 + u7 + u8"
BIFACTOR = f"g =~ {' + '.join(ITEMS)}; verbal =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"


@cache
def likert():
    return pd.read_csv(DATA / "likert.csv")


def test_omega_of_summed_categories_is_that_of_semtools():
    text = "; ".join(f"{x} =~ {x}1 + {x}2 + {x}3 + {x}4 + {x}5" for x in "ACENO")
    model = SEMModule(text, ordered=True)
    table = model.fit(bfi()[model.observed].dropna(), estimator="dwls", se=None).reliability()
    assert list(table.reversed) == ["A1", "C4, C5", "E1, E2", "", "O2, O5"]
    close(table.omega_observed.to_numpy(), SEMTOOLS["bfi"]["observed"], 1e-5)
    close(table.omega_observed_sample.to_numpy(), SEMTOOLS["bfi"]["by_default"], 1e-5)
    close(table.omega.to_numpy(), SEMTOOLS["bfi"]["underlying"], 1e-5)


@pytest.mark.parametrize("parameterization", ["delta", "theta"])
def test_omega_of_summed_categories_in_groups(parameterization):
    result = cfa(TWO, likert(), ordered=True, group="g", parameterization=parameterization)
    table = result.reliability().set_index(["factor", "group_label"])
    for column, expected in SEMTOOLS["likert"].items():
        for factor in "fh":
            close(table[column][factor][expected["group"]].to_numpy(), expected[factor], 1e-5)


def omega_by_integration(estimates, codes, signs, cdf, residual_scale, standardized):
    """One factor's omega, from each item's mean and variance on a grid of the factor's values."""
    est = estimates.set_index(["lhs", "op", "rhs"]).est
    z = np.linspace(-9, 9, 2001)
    chances = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    factor = est.get(("f", "~1", ""), 0) + math.sqrt(est["f", "~~", "f"]) * z
    expected_sum, error_variance = 0, 0
    for item, sign in signs.items():
        mean = est.get((item, "~1", ""), 0) + est["f", "=~", item] * factor
        variance = est[item, "~~", item] + 0 * z
        if item in codes:
            cuts = [est[item, "|", f"t{k}"] for k in range(1, len(codes[item]))]
            limits = np.array([-np.inf, *cuts, np.inf])[:, None]
            shares = np.diff(cdf((limits - mean) * residual_scale / np.sqrt(variance)), axis=0)
            mean = codes[item] @ shares
            variance = codes[item] ** 2 @ shares - mean**2
        total = chances @ (variance + mean**2) - (chances @ mean) ** 2
        weight = sign / math.sqrt(total) if standardized else sign
        expected_sum = expected_sum + weight * mean
        error_variance += weight**2 * chances @ variance
    true_variance = chances @ expected_sum**2 - (chances @ expected_sum) ** 2
    return true_variance / (true_variance + error_variance)


@pytest.mark.parametrize("link", [None, "logit"])
def test_omega_of_codes_with_unequal_steps_a_continuous_item_and_unequal_groups(link):
    data = likert().assign(u1=likert().u1 ** 2, u2=1 * (likert().u2 < 3), u4=3.0 * likert().u4)
    ordered = ["u1", "u2", "u3"]
    model = SEMModule(
        "f =~ u1 + u2 + u3 + u4",
        ordered=ordered,
        groups=["male", "female"],
        group_equal=["loadings", "thresholds", "intercepts"],
        link=link,
    )
    result = model.fit(data, group="g", se=None)
    codes = {name: np.unique(data[name]).astype(float) for name in ordered}
    signs = {"u1": 1, "u2": -1, "u3": 1, "u4": 1}
    residual = (special.expit, math.pi / math.sqrt(3)) if link else (special.ndtr, 1)
    for scale in ("raw", "all"):
        expected = [
            omega_by_integration(rows, codes, signs, *residual, scale == "all")
            for _, rows in result.estimates().groupby("group")
        ]
        close(result.reliability(scale).omega_observed.to_numpy(), expected, 1e-6)
    # A fit by marginal likelihood has no polychoric correlations.
    assert result.reliability().omega_observed_sample.isna().all() == bool(link)


def test_the_standard_error_of_omega_observed_is_the_delta_methods():
    result = SEMModule("f =~ u1 + u2 + u3 + u4; u1 ~~ u2", ordered=True).fit(likert())
    fit = result._fit
    sums = SumsOfCodes(
        fit.structure, fit.sample.categories, torch.ones(1, 4, 1).double(), fit.theta[0]
    )
    steps = 1e-5 * torch.eye(len(result.theta), dtype=torch.float64)
    change = sums.omega(result.theta + steps, False) - sums.omega(result.theta - steps, False)
    slope = change.flatten() / 2e-5
    close(result.reliability().omega_observed_se[0], (slope @ result.vcov @ slope).sqrt(), 1e-7)
    improper = result.theta.index_fill(
        0, torch.tensor(result.parameter_names.index("f =~ u3")), 1.1
    )
    assert sums.omega(improper, False).isnan().all()


def test_reliability_at_two_levels_is_that_of_semtools():
    factor = "f =~ a*y1 + b*y2 + c*y3"
    model = SEMModule(
        f"level: 1\n{factor}\nlevel: 2\n{factor}\nf ~~ NA*f", identification="variance"
    )
    data = pd.read_csv(DATA / "nested.csv")
    table = model.fit(data, cluster="cluster", estimator="ml").reliability().set_index("level")
    expected = SEMTOOLS["levels"]
    close(table.omega.to_numpy(), expected["parts"], 1e-4)
    close(table.omega_overall[1], expected["config"]["omega_2L"], 1e-4)
    close(table.omega_cluster_mean[2], expected["shared"]["omega_B"], 1e-4)
    assert math.isnan(table.omega_overall[2]) and math.isnan(table.omega_cluster_mean[1])
    assert 0 < table.omega_overall_se[1] < table.omega_cluster_mean_se[2] < 0.05


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")  # One half has a Heywood case.
def test_two_level_omegas_use_each_groups_clusters_and_the_items_whole_variances():
    data = pd.read_csv(DATA / "nested.csv")
    data = data.assign(y2=-10 * data.y2, half=data.cluster % 2)
    data = data[(data.half == 0) | (data.groupby("cluster").cumcount() < 4)]
    text = "level: 1\nw =~ y1 + y2 + y3\nlevel: 2\nb =~ y1 + y2 + y3"
    result = SEMModule(text, groups=[0, 1], bounds=False).fit(
        data, cluster="cluster", group="half", estimator="ml", se=None
    )
    table = result.reliability("all").set_index(["group_label", "factor"])
    loadings = result.estimates("latent").query("op == '=~'").est.to_numpy().reshape(2, 2, 3)
    for half, cov in enumerate(result.implied_cov.numpy()):
        within, between = cov[:3, :3], cov[3:, 3:]
        weights = np.array([1, -1, 1]) / np.sqrt(np.diag(within + between))
        explained = (loadings[half] @ weights) ** 2
        size = 1 / (1 / data[data.half == half].cluster.value_counts()).mean()
        overall = explained.sum() / (weights @ (within + between) @ weights)
        of_means = explained[1] / (weights @ (within / size + between) @ weights)
        close(table.omega_overall[half, "w"], overall, 1e-9)
        close(table.omega_cluster_mean[half, "b"], of_means, 1e-9)


def indices_by_definition(loadings, subscales):
    """Omega, omega_h, ECV and H from standardised loadings on uncorrelated factors."""
    squares = loadings**2
    rows = []
    for k, items in enumerate([slice(None), *subscales]):
        explained = loadings[items].sum(0) ** 2
        total = explained.sum() + (1 - squares[items].sum(1)).sum()
        h = 1 / (1 + 1 / (squares[:, k] / (1 - squares[:, k])).sum())
        ecv = squares[:, k].sum() / squares.sum()
        rows.append([explained.sum() / total, explained[k] / total, ecv, h])
    return rows


INDICES = ["omega", "omega_h", "ecv", "h"]


def test_bifactor_indices_agree_with_semtools_and_their_definitions(holzinger):
    expected = SEMTOOLS["bifactor"]
    model = SEMModule(BIFACTOR, orthogonal=True)
    raw = model.fit(holzinger, estimator="ml").bifactor_indices("raw")
    close([*raw.omega_h, raw.omega[0]], expected["omega"], 1e-5)
    rescaled = holzinger.assign(x5=-100 * holzinger.x5)  # Standardising and reversing undo this.
    table = model.fit(rescaled, estimator="ml").bifactor_indices()
    by_definition = indices_by_definition(
        np.array(expected["loadings"]), [slice(3, 6), slice(6, 9)]
    )
    close(table[INDICES].to_numpy(), by_definition, 1e-5)
    assert list(table.general) == [True, False, False] and list(table.reversed) == ["x5", "x5", ""]
    assert table.puc[0] == 30 / 36 and table.puc[1:].isna().all()


def test_the_standard_error_of_ecv_is_that_of_a_defined_parameter(holzinger):
    general = " + ".join(f"g{k}*x{k}" for k in range(1, 10))
    text = f"g =~ {general}; verbal =~ s4*x4 + s5*x5 + s6*x6; speed =~ s7*x7 + s8*x8 + s9*x9"
    of_general = " + ".join(f"g{k}^2" for k in range(1, 10))
    of_specific = " + ".join(f"s{k}^2" for k in range(4, 10))
    text += f"; ecv := ({of_general}) / ({of_general} + {of_specific})"
    result = SEMModule(text, orthogonal=True).fit(holzinger)
    defined = result.estimates("all").query("op == ':='")[["est", "se"]].to_numpy()
    close(result.bifactor_indices()[["ecv", "ecv_se"]][:1].to_numpy(), defined, 1e-9)


@pytest.mark.parametrize("rotation", ["bifactor", "target"])
def test_exploratory_bifactor_indices_recover_the_populations(rotation):
    specific = np.kron(np.eye(3), [[0.6], [0.3], [0.5], [0.4]])
    loadings = np.column_stack([np.linspace(0.4, 0.7, 12), specific])
    units = np.geomspace(1, 30, 12)
    cov = torch.tensor(loadings @ loadings.T).fill_diagonal_(1).numpy() * np.outer(units, units)
    arguments = {"rstarts": 4}
    if rotation == "target":
        arguments |= {"target": np.where(loadings, np.nan, 0), "orthogonal": True}
    model = SEMModule(ModelSpec.exploratory(12, 4, rotation), rotation_args=arguments)
    result = model.fit(cov=cov, n=500, estimator="ml", se=None)
    table = result.bifactor_indices(general="f1" if rotation == "target" else None)
    expected = indices_by_definition(loadings, [slice(0, 4), slice(4, 8), slice(8, 12)])
    close(table[INDICES].to_numpy(), expected, 1e-4)
    assert table.puc[0] == 48 / 66


def test_correlated_specific_factors_count_towards_omega_and_the_common_variance(holzinger):
    model = SEMModule(f"{BIFACTOR}; g ~~ 0*verbal + 0*speed", dtype=torch.float64)
    result = model.fit(holzinger, se=None)
    cov, unique = result.implied_cov, model.uniqueness.detach()
    table = result.bifactor_indices("raw")
    close(table.omega[0], 1 - unique.sum() / cov.sum(), 1e-9)
    of_general = (model.loadings.detach()[:, 0].square() / cov.diag()).sum()
    close(table.ecv[0], of_general / (1 - unique / cov.diag()).sum(), 1e-9)


def test_a_bifactor_model_of_ordered_items_in_groups():
    text = f"all =~ {' + '.join(f'u{k}' for k in range(1, 9))}; h =~ u5 + u6 + u7 + u8"
    model = SEMModule(text, ordered=True, orthogonal=True, groups=["male", "female"])
    result = model.fit(likert(), group="g", estimator="dwls", se=None)
    table = result.bifactor_indices("raw")
    close(table.omega_h_observed.to_numpy(), SEMTOOLS["ordered_bifactor"], 1e-4)
    close(table.groupby("group").ecv.sum().to_numpy(), [1, 1], 1e-12)


def test_models_without_a_general_factor_are_refused(holzinger):
    for case in ("cfa", "second_order", "mediation"):
        with pytest.raises(OptionError, match="loads directly"):
            fit_case(case, se=None)[1].bifactor_indices()
    correlated = SEMModule(f"{BIFACTOR}; g ~~ 0.2*speed + 0*verbal").fit(holzinger, se=None)
    with pytest.raises(OptionError, match="g correlates with speed"):
        correlated.bifactor_indices()
    with pytest.raises(OptionError, match="general='G' is not one of"):
        correlated.bifactor_indices(general="G")


def check_htmt(table, case):
    for name, expected in SEMTOOLS["htmt"][case].items():
        close(table[name].to_numpy(), np.atleast_1d(expected), 1e-5)


def test_htmt_is_that_of_semtools(holzinger):
    model = SEMModule(THREE)
    rescaled = holzinger.assign(x2=-50 * holzinger.x2)
    check_htmt(model.fit(rescaled, estimator="ml", se=None).htmt(), "complete")
    check_htmt(fit_case("missing", "ml", se=None)[1].htmt(), "fiml")
    by_school = fit_case("groups_scalar", se=None)[1].htmt()
    check_htmt(by_school.query("group_label == 'Pasteur'"), "pasteur")
    check_htmt(SEMModule(TWO, ordered=True).fit(likert(), se=None).htmt(), "ordered")


def test_htmt_needs_two_factors_with_items_of_their_own(holzinger):
    text = "a =~ x1 + x2 + x3 + x9; b =~ x4 + x5; c =~ x7 + x8 + x9; d =~ x6"
    table = SEMModule(text).fit(holzinger, se=None).htmt().dropna()
    assert list(table.lhs + table.rhs) == ["ab", "bc"]
    with pytest.raises(OptionError, match="at least two"):
        SEMModule("a =~ x1 + x2 + x3").fit(holzinger, se=None).htmt()
