"""The sample moments of ordered items, alone or beside continuous variables (Muthén 1984).

This is a *first stage*: it turns one group's rows into the moments that a model is fitted to. Each
variable is regressed on any predictors, which gives its *margin*, and each pair's residuals are
then correlated. All the margins' parameters lie end to end in one vector φ, and all the pairs'
correlations in one vector ρ.

Standard errors come from the influence function. With u a row's score for one correlation and U the
mean of those scores, the row's influence on that correlation is

    (u + ∂U/∂φ · the row's influence on φ) / (−∂U/∂ρ)

A `SlopeRule` says where those derivatives are estimated by mean products of scores: nowhere
(`EXACT`), wherever an ordered item takes part (`OF_ITEMS`), or everywhere (`OF_ALL`).
Elsewhere in this file a *slope* is a regression coefficient. Shapes: B data sets, n rows, p
variables, and V variables of one kind with M parameters each.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._linalg.matrices import (
    SINGULAR,
    diagonal,
    eigenvalues_exceed,
    outer,
    unvech,
    vech,
    vech_indices,
)
from torchsem._moments.checks import check_coverage, dependent_columns
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.influence import HeldInfluence, Influence, LazyInfluence, SlopeRule
from torchsem._moments.moments import Moments
from torchsem._notes import Note, listing
from torchsem._observation.ordered.margins import Margins, Probits, Regressions
from torchsem._observation.ordered.pairs import (
    MAX_CORRELATION,
    ItemAndValue,
    Pairs,
    Tables,
    TwoItems,
    TwoValues,
)
from torchsem._runtime import require_memory
from torchsem.errors import DataError, DataWarning


def _joined(parts: list[Tensor]) -> Tensor:
    """Concatenate along the parameters' axis. If there is only one part, it is not copied."""
    return torch.cat(parts, 1) if len(parts) > 1 else parts[0]


class OrderedItems(FirstStage):
    """Polychoric, polyserial and Pearson moments, with each row's influence on them.

    The rows, (B, n, p), may have missing values, and any sampling weights, (n,), have mean 1.
    `categories` holds each item's sorted codes, and `given` names the predictors that the moments
    are conditional on.

    `moments.mean` holds the *locations*: the continuous variables' means, then the thresholds, then
    the slopes. The predictors' own moments stand beside the others' conditional ones, and count as
    known.
    """

    has_fourth_order = True  # This stage implements `influence_on_variances`.
    has_likelihood = False

    def __init__(
        self,
        rows: Tensor,
        weights: Tensor | None,
        names: Sequence[str],
        categories: Mapping[str, Tensor],
        given: Sequence[str],
    ) -> None:
        batch_size, self.count, p = rows.shape
        require_memory(
            5 * batch_size * self.count * p * p,
            f"Polychoric moments of {p} variables",
            "Use fewer items or rows.",
        )
        if batch_size == 1:
            check_coverage(rows[0], names)
        self._names = names
        self._given = [names.index(name) for name in given]
        self._weights = rows.new_ones(self.count) if weights is None else weights
        self.center = self._weights @ rows.nan_to_num() / (self._weights @ (rows == rows).to(rows))
        self._rows = rows - self.center.unsqueeze(1)
        self._is_unusable = rows.new_zeros(batch_size, dtype=torch.bool)
        predictors = self._rows[..., self._given].mT
        predictor_cov = predictors * self._weights @ predictors.mT / self.count
        self._refuse(
            ~eigenvalues_exceed(predictor_cov, SINGULAR),
            lambda: (
                f"The predictors {listing(dependent_columns(predictor_cov, given))} are linearly "
                "dependent."
            ),
        )
        self._fit_margins(rows.mT.contiguous(), predictors, categories)
        self._fit_pairs()
        cov = self._correlations(self._rho) * outer(self._log_deviations(self._phi).exp())
        places = torch.tensor(self._given, dtype=torch.long, device=rows.device)
        # As in lavaan, the predictors' covariances have divisor n − 1, or n with weights.
        cov[:, places[:, None], places] = (
            predictor_cov * self.count / (self.count - (weights is None))
        )
        cov = cov.masked_fill(self._is_unusable[:, None, None], torch.nan)
        mean = self._locations(self._phi.unsqueeze(-1), self.center.unsqueeze(-1)).squeeze(-1)
        self.moments = Moments(cov, mean)
        self._influence_of_rule = dict[SlopeRule, Influence]()
        self._note_doubts()

    @classmethod
    def of(cls, rows: Rows) -> FirstStage:
        table = rows.table
        return cls(rows.values, rows.weights, table.observed, rows.categories, table.given)

    @staticmethod
    def working_numbers(rows: Rows, with_influence: bool) -> int:
        """About how many floating-point numbers this stage holds for one data set.

        A pair with a continuous variable goes row by row and not by its table, as all pairs do if
        there are predictors. That, like the influence function, takes numbers for every row and
        pair.
        """
        n, p = rows.values.shape[1:]
        return 16 * n * p + (4 * n * p * p if with_influence or len(rows.table.ordered) < p else 0)

    def _refuse(self, is_bad: Tensor, reason: Callable[[], str]) -> None:
        """Raise `DataError` for a single bad data set. In a batch, mark those that will get NaN."""
        if len(is_bad) == 1 and is_bad:
            raise DataError(reason())
        self._is_unusable |= is_bad

    def _fit_margins(
        self, columns: Tensor, predictors: Tensor, categories: Mapping[str, Tensor]
    ) -> None:
        """Estimate φ from `columns`, (B, p, n): probits for items, and least squares for the rest.

        For each of the two kinds, `_variables` gets its variables' indices, and `_places_in_phi`
        the indices of their parameters, (V, M).
        """
        names, codes = list(categories), list(categories.values())
        places = [self._names.index(name) for name in names]
        items = self._items = Probits(columns[:, places], codes, predictors, self._weights)
        is_absent = (items.totals == 0) & items.is_category

        def absent_message() -> str:
            item, category = is_absent[0].nonzero()[0].tolist()
            code = float(codes[item][category])
            return f"No row has the category {code:g} of the ordered item {names[item]!r}."

        self._refuse(is_absent.flatten(1).any(1) | (min(map(len, codes)) < 2), absent_message)
        self._refuse(
            items.is_separated.any(1),
            lambda: (
                "The predictors separate the categories of "
                f"{names[int(items.is_separated[0].nonzero()[0])]!r}, so its slopes are infinite."
            ),
        )
        self._variables: dict[Margins, list[int]] = {items: places}
        self._regressions: Regressions | None = None
        if continuous := sorted(set(range(len(self._names))) - {*places, *self._given}):
            self._regressions = Regressions(columns[:, continuous], predictors, self._weights)
            self._variables[self._regressions] = continuous
        self._phi = torch.cat([margins.estimates.flatten(1) for margins in self._variables], 1)
        indices = torch.arange(self._phi.shape[1], device=columns.device)
        self._places_in_phi = {
            margins: part[0] for margins, part in self._by_margins(indices[None]).items()
        }

    def _by_margins(self, phi: Tensor) -> dict[Margins, Tensor]:
        """Split φ, (B, parameters, ...), into (B, V, M, ...) for each kind of variable."""
        shapes = {margins: margins.estimates.shape[1:] for margins in self._variables}
        parts = phi.split([shape.numel() for shape in shapes.values()], 1)
        return {
            kind: part.unflatten(1, shapes[kind]) for kind, part in zip(shapes, parts, strict=True)
        }

    def _fit_pairs(self) -> None:
        """Estimate ρ. `_first` and `_second` get the indices of each pair's two variables."""
        items, regressions = self._items, self._regressions
        pair_sets: list[Pairs] = [
            TwoItems(items, items) if self._given else Tables(items, self._weights)
        ]
        if regressions is not None:
            pair_sets += [ItemAndValue(items, regressions), TwoValues(regressions, regressions)]
        self._pairs = pair_sets
        self._rho = torch.cat([pairs.correlations(self._weights) for pairs in pair_sets], 1)
        sides = [
            [pairs.i.new_tensor(self._variables[margins])[which] for margins, which in pairs.sides]
            for pairs in pair_sets
        ]
        self._first, self._second = (torch.cat(side) for side in zip(*sides, strict=True))

    def _correlations(self, rho: Tensor) -> Tensor:
        """Arrange ρ, (B, pairs), as correlation matrices, (B, p, p)."""
        matrix = torch.diag_embed(torch.ones_like(self.center))
        matrix[:, self._first, self._second] = matrix[:, self._second, self._first] = rho
        return matrix

    def _log_deviations(self, phi: Tensor) -> Tensor:
        """Pick each variable's log residual standard deviation, (B, p, ...), out of φ.

        Only a continuous outcome has one. The other variables get 0.
        """
        log_deviations = phi.new_zeros(len(phi), len(self._names), *phi.shape[2:])
        if self._regressions is not None:
            log_deviations[:, self._variables[self._regressions]] = phi[
                :, self._places_in_phi[self._regressions][:, -1]
            ]
        return log_deviations

    @cached_property
    def _order_of_locations(self) -> list[int]:
        """The index of each mean, threshold and slope in φ followed by the p variables' means."""
        means = {j: self._phi.shape[1] + j for j in self._given}
        slopes: dict[int, list[int]] = {}
        for margins, variables in self._variables.items():
            slopes |= dict(
                zip(
                    variables, self._places_in_phi[margins][:, margins.slopes].tolist(), strict=True
                )
            )
        if self._regressions is not None:
            intercepts = self._places_in_phi[self._regressions][:, 0].tolist()
            means |= dict(zip(self._variables[self._regressions], intercepts, strict=True))
        items = self._items
        thresholds = self._places_in_phi[items][:, : items.locations][items.is_category[:, 1:]]
        return [
            *(means[j] for j in sorted(means)),
            *thresholds.tolist(),
            *(place for j in sorted(slopes) for place in slopes[j]),
        ]

    def _locations(self, phi: Tensor, means: Tensor) -> Tensor:
        """Collect the means, thresholds and slopes, (B, locations, ·), from φ and the p `means`.

        The map is linear, so it also turns an influence on φ into the influence on the locations.
        """
        center = self.center[:, self._given]
        parts = [
            margins.uncentred(estimates, center).flatten(1, 2)
            for margins, estimates in self._by_margins(phi).items()
        ]
        whole = _joined([*parts, means] if self._given else parts)
        return whole.index_select(1, torch.tensor(self._order_of_locations, device=phi.device))

    def _note_doubts(self) -> None:
        """Flag doubtful correlations in each data set. A single data set also gets notes."""
        tables = self._pairs[0]
        item_pair_count = sum(len(pair_set.i) for pair_set in self._pairs if pair_set.has_item)
        at_limit = self._rho[:, :item_pair_count].abs() > MAX_CORRELATION - 1e-6
        is_repaired = is_sparse = at_limit[:, :0]
        if isinstance(tables, Tables):
            is_repaired, is_sparse = tables.is_repaired, tables.has_empty_cell & ~tables.is_repaired
        self.flags = {"empty_cell": is_repaired.any(1), "perfect_correlation": at_limit.any(1)}
        self.flags["indefinite_data"] = ~eigenvalues_exceed(self.moments.cov, 0)
        if len(self._rho) > 1:
            return

        if is_repaired.any():
            pairs = self._pair_names(is_repaired)
            message = (
                f"The 2 x 2 table of {listing(pairs, 6)} has an empty cell; half a row was moved "
                "into it."
            )
            self.notes += (Note(message, "empty_cell", DataWarning, pairs=pairs),)
        if is_sparse.any():
            pairs = self._pair_names(is_sparse)
            count, total = len(pairs), is_sparse.shape[1]
            message = (
                f"{count} of {total} tables of two ordered items have an empty cell "
                f"({listing(pairs, 3)}); none was changed."
            )
            self.notes += (
                Note(message, "sparse_tables", count=count, total=total, examples=pairs[:3]),
            )
        if at_limit.any():
            pairs = self._pair_names(at_limit)
            message = (
                f"The correlation of {listing(pairs)} reached ±{MAX_CORRELATION}; standard errors "
                "are unreliable."
            )
            self.notes += (
                Note(
                    message, "perfect_correlation", DataWarning, pairs=pairs, limit=MAX_CORRELATION
                ),
            )

    def _pair_names(self, is_chosen: Tensor) -> list[str]:
        """Name the pairs that a mask, (1, pairs), chooses, each as "a with b"."""
        chosen = is_chosen[0].nonzero()[:, 0]
        pairs = torch.stack([self._first[chosen], self._second[chosen]], 1).sort()[0].tolist()
        return [f"{self._names[a]} with {self._names[b]}" for a, b in pairs]

    # The influence function. These methods take the estimates and the weights as arguments, to be
    # differentiable in them. A name such as `on_phi` holds each row's influence on φ.

    def _on_estimates(
        self, phi: Tensor, rho: Tensor, weights: Tensor, rule: SlopeRule
    ) -> tuple[Tensor, Tensor]:
        """Each row's influence on φ and on ρ, (B, ·, n)."""
        estimates = self._by_margins(phi)
        on_rho = []
        on_phi = _joined(
            [margins.influence(x, weights, rule).flatten(1, 2) for margins, x in estimates.items()]
        )
        for pairs, correlations in zip(
            self._pairs, rho.split([len(x.i) for x in self._pairs], 1), strict=True
        ):
            parameters = (
                *(estimates[margins][:, which] for margins, which in pairs.sides),
                correlations.unsqueeze(-1),
            )
            # `in_first` and `in_second` are −∂U/∂φ in the two variables' own parameters, and
            # `in_phi` spreads them over all of φ. `information` is −∂U/∂ρ.
            scores, in_first, in_second, information = pairs.scores_and_derivatives(
                parameters, weights, rule
            )
            places = torch.cat(
                [self._places_in_phi[margins][which] for margins, which in pairs.sides], -1
            )
            in_phi = correlations.new_zeros(*correlations.shape, phi.shape[1]).scatter(
                -1, places.expand(len(phi), -1, -1), torch.cat([in_first, in_second], -1)
            )
            information = information.where(information != 0, 1e-300).unsqueeze(-1)
            on_rho.append(torch.baddbmm(scores, in_phi, on_phi, alpha=-1) / information)
        return on_phi, _joined(on_rho)

    def _on_moments(self, phi: Tensor, rho: Tensor, weights: Tensor, rule: SlopeRule) -> Tensor:
        """Each row's influence on the moments, (B, moments, n), ordered as `Moments.flat`."""
        on_phi, on_rho = self._on_estimates(phi, rho, weights, rule)
        batch_size, n, p = self._rows.shape
        moment_count = self.moments.flat().shape[-1]
        i, j = vech_indices(p, phi.device)
        flat_index = unvech(torch.arange(len(i), device=phi.device), p)
        influence = on_rho.new_zeros(batch_size, moment_count, n).index_copy_(
            1, flat_index[self._first, self._second], on_rho
        )
        if self._regressions is not None:  # A covariance is ρ times the two deviations.
            on_log_deviations = self._log_deviations(on_phi)
            units = outer(self._log_deviations(phi).exp())
            through_logs = vech(self._correlations(rho))[..., None] * (
                on_log_deviations[:, i] + on_log_deviations[:, j]
            )
            influence[:, : len(i)] = (influence[:, : len(i)] + through_logs) * vech(
                units
            ).unsqueeze(-1)
        if self._given and rule is SlopeRule.EXACT:
            # The loss scales each slope's misfit by its predictor's variance. This rule does not
            # assume a correct model, so the influence on those variances counts too.
            variances = diagonal(self.moments.cov)[:, self._given, None]
            influence[:, diagonal(flat_index)[self._given]] = (
                self._rows.mT[:, self._given] ** 2 - variances
            )
        influence[:, len(i) :] = self._locations(
            on_phi, on_phi.new_zeros(()).expand(batch_size, p, n)
        )
        return influence

    @torch.inference_mode(False)
    @torch.no_grad()
    def _cached_influence(self, rule: SlopeRule) -> Influence:
        """The influence function under one rule, computed on first use."""
        if rule is SlopeRule.OF_ALL and self._regressions is None:
            rule = SlopeRule.OF_ITEMS  # Without continuous outcomes, the two rules are the same.
        if rule not in self._influence_of_rule:
            values = self._on_moments(self._phi, self._rho, self._weights, rule)
            self._influence_of_rule[rule] = HeldInfluence(self._rows, values.mT)
        return self._influence_of_rule[rule]

    @property
    def influence(self) -> Influence:
        """The influence function by the rule that lets continuous variables be non-normal."""
        return self.influence_by(SlopeRule.OF_ITEMS)

    def influence_by(self, rule: SlopeRule) -> Influence:
        return LazyInfluence(partial(self._cached_influence, rule))

    @torch.inference_mode(False)
    def influence_on_variances(self) -> Tensor:
        """Each row's influence on the moments' asymptotic variances, (B, n, moments).

        DWLS takes its weights from these variances, under the rule `OF_ALL`. They are
        differentiated with respect to the rows' weights by autograd, with one pass for each moment.
        The estimates follow the weights linearly, by their exact influence function.
        """
        n = self.count
        estimates = (self._phi, self._rho)
        with torch.no_grad():
            exact_influence = self._on_estimates(*estimates, self._weights, SlopeRule.EXACT)
        with torch.enable_grad():
            weights = self._weights.clone().requires_grad_()
            change = (weights - self._weights) / n
            phi, rho = (
                x + on_x @ change for x, on_x in zip(estimates, exact_influence, strict=True)
            )
            values = self._on_moments(phi, rho, weights / weights.mean(), SlopeRule.OF_ALL)
            variances = values.square() @ weights / weights.sum()
            gradients = [
                torch.autograd.grad(x, weights, retain_graph=True)[0] for x in variances.flatten()
            ]
        return n * torch.stack(gradients).unflatten(0, variances.shape).mT
