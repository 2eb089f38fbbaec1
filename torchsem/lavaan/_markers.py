"""lavaan 0.7's `bad.marker.crit`: replacing a marker that hardly goes with the other items.

A factor's marker is the indicator whose loading is fixed at 1 to set the factor's unit.
"""

from torch import Tensor

from torchsem._inference.fitted import AnyFit
from torchsem._observation.capabilities import Trait
from torchsem._spec.editing import with_terms
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.parsed import key_of
from torchsem._spec.syntax.statements import Free, Modifier, Term
from torchsem._spec.table import FIXED


def _item_rest_correlations(cov: Tensor) -> Tensor:
    """Each item's correlation with the sum of the others, in absolute value."""
    variances = cov.diagonal()
    cov_with_rest = cov.sum(1) - variances
    variance_of_rest = cov.sum() - 2 * cov_with_rest - variances
    return (cov_with_rest / (variances * variance_of_rest).sqrt()).abs()


def better_markers(spec: ModelSpec, fit: AnyFit, least: float) -> dict[str, tuple[str, str]]:
    """The poor markers and their replacements, as {factor: (marker, best indicator)}.

    A marker is poor if its correlation with the sum of the factor's other indicators is below
    `least`, while the best indicator's reaches it. Only a marker that the model syntax leaves to
    the default, and that alone sets the unit, is replaced.

    The correlations come from the groups' pooled covariance, and a factor needs three observed
    indicators. Nothing is replaced unless the model is identified by markers and its variables
    are the data's own columns.
    """
    table = fit.structure.table
    replacements = {}
    if table.identification != "marker" or not fit.observation.offers(Trait.VARIABLES_ARE_COLUMNS):
        return {}
    pooled_cov = (fit.sample.shares[:, None, None] * fit.sample.moments.cov[0]).sum(0)
    loadings = [row for row in table.rows if row.op == "=~" and row.group == 0]
    for factor in table.factors:
        factor_loadings = [row for row in loadings if row.lhs == factor]
        fixed = [row.rhs for row in factor_loadings if row.index == FIXED]
        items = [row.rhs for row in factor_loadings if row.rhs in table.observed]
        if len(items) < 3 or fixed != items[:1]:
            continue
        if spec.parsed.parameters[key_of(factor, "=~", items[0])].has_number:
            continue
        indices = [table.observed.index(item) for item in items]
        correlations = _item_rest_correlations(pooled_cov[indices][:, indices]).nan_to_num(0)
        if correlations[0] < least <= correlations.max():
            replacements[factor] = items[0], items[int(correlations.argmax())]
    return replacements


def with_markers(spec: ModelSpec, markers: dict[str, tuple[str, str]]) -> ModelSpec:
    """The model with each old marker's loading freed, and its replacement's fixed at 1."""

    def changed(factor: str, term: Term) -> Term:
        if term.name not in markers.get(factor, ()):
            return term
        setting = Modifier("set", (Free if term.name == markers[factor][0] else 1.0,))
        return term._replace(modifiers=(*term.modifiers, setting))

    return with_terms(spec, "=~", changed)
