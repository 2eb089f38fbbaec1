"""BW's weight as a short sum of terms, against the kernel itself."""

import pytest
import torch
from cases import close, draw, factor_cov, factor_text, randn

from torchsem import SEMModule
from torchsem._discrepancies import bures
from torchsem._discrepancies.weights.base import Weight
from torchsem._discrepancies.weights.bures_weight import BuresWeight, FactorBuresWeight
from torchsem._structure.derivatives import entry_products


@pytest.mark.parametrize("tolerance", [0.5, 0.03, 1e-10])
@pytest.mark.parametrize("spread", [0, 0.3, 8])
def test_the_terms_give_each_entry_of_the_kernel_within_the_tolerance(tolerance, spread):
    roots = (spread * randn(3, 2, 40)).exp()
    weight = BuresWeight(torch.eye(40), roots, None, tolerance)
    terms = torch.stack(weight.terms, -1)
    close(terms @ terms.mT / weight.kernel, 1, tolerance)


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize("estimator", ["bw", "bw_scaled"])
def test_the_factor_form_equals_the_whole_weight(estimator, monkeypatch):
    monkeypatch.setattr(bures, "_FACTOR_FORM_MIN_VARIABLES", 1)
    monkeypatch.setattr(bures, "_FACTOR_FORM_VARIABLES_PER_FACTOR", 1)
    monkeypatch.setattr(entry_products, "_STRIP_WIDTH", 48)
    monkeypatch.setattr(entry_products, "_CELLWISE_MAX_ENTRIES", 1)
    x = draw(factor_cov(10, 3), 2, 300) * torch.linspace(1, 9, 30) + 1
    model = SEMModule(factor_text(10, 3) + "; f3 ~ f1 + x1; f2 =~ x30", groups=[0, 1])
    fit = model.fit(x[0], estimator=estimator, group=torch.arange(300) % 2)._record.fitted
    assert isinstance(fit.weight, FactorBuresWeight)
    whole = Weight()
    whole.apply = fit.weight.apply
    jacobian, rows = fit.jacobian, fit.sample.influence
    found, expected = (
        (w.information(jacobian), w.projector(jacobian).project(next(rows[1].blocks(99)), 1))
        for w in (fit.weight, whole)
    )
    for a, b in zip(found, expected, strict=True):
        close(a, b, 1e-9 * float(b.abs().max()))


def test_many_matrices_at_once_equal_each_alone():
    model = SEMModule(factor_text(6, 3) + "; f3 ~ f1", means=True)
    own, halves = model._maps.structure.entries, randn(2, 30, 25, 25)
    a, b = halves + halves.mT
    together = entry_products.paired(own, [(a, b), (b, a)], 40)
    for k in range(30):
        close(together[k], entry_products.paired(own, [(a[k], b[k]), (b[k], a[k])], 40), 1e-12)


def test_a_wide_model_without_factors():
    """Each variable stands alone, so W is diagonal and a variance's error has a closed form."""
    x = randn(400, 80)
    result = SEMModule("\n".join(f"x{j} ~~ x{j}" for j in range(80))).fit(x)
    assert isinstance(result._record.fitted.weight, FactorBuresWeight)
    close(result.se, (x - x.mean(0)).square().std(0, correction=0) / 20, 1e-9)
