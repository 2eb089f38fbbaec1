"""lavaan 0.7's `bad.marker.crit`: a first indicator that hardly goes with the rest is replaced."""

from torch import Tensor

from torchsem._inference.fitted import Fitted
from torchsem._observation.capabilities import Trait
from torchsem._spec.editing import with_terms
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.parsed import key_of
from torchsem._spec.syntax.statements import Free, Modifier, Term
from torchsem._spec.table import FIXED


def _item_rest_correlations(cov: Tensor) -> Tensor:
    """Each item's correlation with the sum of the others, in absolute value."""
    variances = cov.diagonal()
    with_rest = cov.sum(1) - variances
    of_rest = cov.sum() - 2 * with_rest - variances
    return (with_rest / (variances * of_rest).sqrt()).abs()


def better_markers(spec: ModelSpec, fit: Fitted, least: float) -> dict[str, tuple[str, str]]:
    """For each factor whose marker correlates below `least`: that marker, and the best indicator.

    Only a marker that the text leaves to the default, and that alone sets the unit, is replaced.
    """
    table, found = fit.structure.table, {}
    if table.identification != "marker" or not fit.observation.offers(Trait.VARIABLES_ARE_COLUMNS):
        return {}
    pooled = (fit.sample.shares[:, None, None] * fit.sample.moments.cov[0]).sum(0)
    loadings = [row for row in table.rows if row.op == "=~" and row.group == 0]
    for factor in table.factors:
        own = [row for row in loadings if row.lhs == factor]
        fixed = [row.rhs for row in own if row.index == FIXED]
        items = [row.rhs for row in own if row.rhs in table.observed]
        if len(items) < 3 or fixed != items[:1]:
            continue
        if spec.parsed.parameters[key_of(factor, "=~", items[0])].has_number:
            continue
        places = [table.observed.index(item) for item in items]
        correlations = _item_rest_correlations(pooled[places][:, places]).nan_to_num(0)
        if correlations[0] < least <= correlations.max():
            found[factor] = items[0], items[int(correlations.argmax())]
    return found


def with_markers(spec: ModelSpec, markers: dict[str, tuple[str, str]]) -> ModelSpec:
    def changed(factor: str, term: Term) -> Term:
        if term.name not in markers.get(factor, ()):
            return term
        setting = Modifier("set", (Free if term.name == markers[factor][0] else 1.0,))
        return term._replace(modifiers=(*term.modifiers, setting))

    return with_terms(spec, "=~", changed)
