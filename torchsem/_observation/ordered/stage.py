"""The first stage for ordered items, alone or beside continuous variables.

Each variable is regressed on any predictors, and each pair's residuals are then correlated. A
row's influence on a correlation is its score, less what it passes on through the two margins, over
the information.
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
    """Along the parameters, without copying a single part."""
    return torch.cat(parts, 1) if len(parts) > 1 else parts[0]


class OrderedItems(FirstStage):
    """From rows (B, n, p), which may have gaps, and sampling weights (n,) whose mean is 1.

    Its means are the continuous variables', then the thresholds, then the slopes. The predictors'
    own moments stand beside the others' conditional ones, and count as known.

    The margins' parameters lie end to end in one vector φ, and so do the pairs' correlations ρ.
    """

    has_fourth_order = True
    has_likelihood = False

    def __init__(
        self,
        rows: Tensor,
        weights: Tensor | None,
        names: Sequence[str],
        categories: Mapping[str, Tensor],
        given: Sequence[str],
    ) -> None:
        members, self.count, p = rows.shape
        require_memory(
            5 * members * self.count * p * p,
            f"Polychoric moments of {p} variables",
            "Use fewer items or rows.",
        )
        if members == 1:
            check_coverage(rows[0], names)
        self._names, self._given = names, [names.index(name) for name in given]
        self._weights = rows.new_ones(self.count) if weights is None else weights
        self.center = self._weights @ rows.nan_to_num() / (self._weights @ (rows == rows).to(rows))
        self._rows = rows - self.center.unsqueeze(1)
        self._is_unusable = rows.new_zeros(members, dtype=torch.bool)
        predictors = self._rows[..., self._given].mT
        among = predictors * self._weights @ predictors.mT / self.count
        self._refuse(
            ~eigenvalues_exceed(among, SINGULAR),
            lambda: (
                f"The predictors {listing(dependent_columns(among, given))} are linearly dependent."
            ),
        )
        self._fit_margins(rows.mT.contiguous(), predictors, categories)
        self._fit_pairs()
        cov = self._correlations(self._rho) * outer(self._log_deviations(self._phi).exp())
        places = torch.tensor(self._given, dtype=torch.long, device=rows.device)
        # The divisor is the one that lavaan reports them with.
        cov[:, places[:, None], places] = among * self.count / (self.count - (weights is None))
        cov = cov.masked_fill(self._is_unusable[:, None, None], torch.nan)
        mean = self._locations(self._phi.unsqueeze(-1), self.center.unsqueeze(-1)).squeeze(-1)
        self.moments, self._known = Moments(cov, mean), dict[SlopeRule, Influence]()
        self._note_doubts()

    @classmethod
    def of(cls, rows: Rows) -> FirstStage:
        table = rows.table
        return cls(rows.values, rows.weights, table.observed, rows.categories, table.given)

    @staticmethod
    def working_numbers(rows: Rows, with_influence: bool) -> int:
        """Pairs go row by row, and not by their tables, if any variable is not an item."""
        n, p = rows.values.shape[1:]
        return 16 * n * p + (4 * n * p * p if with_influence or len(rows.table.ordered) < p else 0)

    def _refuse(self, members: Tensor, reason: Callable[[], str]) -> None:
        """One data set raises. Members of a batch get NaN."""
        if len(members) == 1 and members:
            raise DataError(reason())
        self._is_unusable |= members

    def _fit_margins(
        self, columns: Tensor, predictors: Tensor, categories: Mapping[str, Tensor]
    ) -> None:
        names, codes = list(categories), list(categories.values())
        places = [self._names.index(name) for name in names]
        items = self._items = Probits(columns[:, places], codes, predictors, self._weights)
        is_absent = (items.totals == 0) & items.is_category

        def absent() -> str:
            item, category = is_absent[0].nonzero()[0].tolist()
            code = float(codes[item][category])
            return f"No row has the category {code:g} of the ordered item {names[item]!r}."

        self._refuse(is_absent.flatten(1).any(1) | (min(map(len, codes)) < 2), absent)
        self._refuse(
            items.is_separated.any(1),
            lambda: (
                "The predictors separate the categories of "
                f"{names[int(items.is_separated[0].nonzero()[0])]!r}, so its slopes are infinite."
            ),
        )
        self._variables: dict[Margins, list[int]] = {items: places}
        self._values: Regressions | None = None
        if others := sorted(set(range(len(self._names))) - {*places, *self._given}):
            self._values = Regressions(columns[:, others], predictors, self._weights)
            self._variables[self._values] = others
        self._phi = torch.cat([margins.estimates.flatten(1) for margins in self._variables], 1)
        every = torch.arange(self._phi.shape[1], device=columns.device)
        self._places = {margins: own[0] for margins, own in self._by_margins(every[None]).items()}

    def _by_margins(self, phi: Tensor) -> dict[Margins, Tensor]:
        """(B, φ, ...) as (B, V, M, ...) for each kind of variable."""
        shapes = {margins: margins.estimates.shape[1:] for margins in self._variables}
        parts = phi.split([shape.numel() for shape in shapes.values()], 1)
        return {m: x.unflatten(1, shapes[m]) for m, x in zip(shapes, parts, strict=True)}

    def _fit_pairs(self) -> None:
        items, values = self._items, self._values
        pairs: list[Pairs] = [
            TwoItems(items, items) if self._given else Tables(items, self._weights)
        ]
        if values is not None:
            pairs += [ItemAndValue(items, values), TwoValues(values, values)]
        self._pairs = pairs
        self._rho = torch.cat([each.correlations(self._weights) for each in pairs], 1)
        sides = [
            [each.i.new_tensor(self._variables[m])[own] for m, own in each.sides] for each in pairs
        ]
        self._first, self._second = (torch.cat(side) for side in zip(*sides, strict=True))

    def _correlations(self, rho: Tensor) -> Tensor:
        found = torch.diag_embed(torch.ones_like(self.center))
        found[:, self._first, self._second] = found[:, self._second, self._first] = rho
        return found

    def _log_deviations(self, phi: Tensor) -> Tensor:
        """(B, p, ...) from (B, φ, ...). Only a continuous outcome has one."""
        found = phi.new_zeros(len(phi), len(self._names), *phi.shape[2:])
        if self._values is not None:
            found[:, self._variables[self._values]] = phi[:, self._places[self._values][:, -1]]
        return found

    @cached_property
    def _order_of_locations(self) -> list[int]:
        """Their places in φ, which is followed by every variable's mean."""
        means = {j: self._phi.shape[1] + j for j in self._given}
        slopes: dict[int, list[int]] = {}
        for margins, variables in self._variables.items():
            slopes |= dict(
                zip(variables, self._places[margins][:, margins.slopes].tolist(), strict=True)
            )
        if self._values is not None:
            intercepts = self._places[self._values][:, 0].tolist()
            means |= dict(zip(self._variables[self._values], intercepts, strict=True))
        items = self._items
        thresholds = self._places[items][:, : items.locations][items.is_category[:, 1:]]
        return [
            *(means[j] for j in sorted(means)),
            *thresholds.tolist(),
            *(place for j in sorted(slopes) for place in slopes[j]),
        ]

    def _locations(self, phi: Tensor, means: Tensor) -> Tensor:
        """(B, m, ·). They are linear in φ and the means, so this maps influence too."""
        center = self.center[:, self._given]
        parts = [m.uncentred(x, center).flatten(1, 2) for m, x in self._by_margins(phi).items()]
        whole = _joined([*parts, means] if self._given else parts)
        return whole.index_select(1, torch.tensor(self._order_of_locations, device=phi.device))

    def _note_doubts(self) -> None:
        tables, count = self._pairs[0], sum(len(x.i) for x in self._pairs if x.has_item)
        at_limit = self._rho[:, :count].abs() > MAX_CORRELATION - 1e-6
        is_repaired = is_sparse = at_limit[:, :0]
        if isinstance(tables, Tables):
            is_repaired, is_sparse = tables.is_repaired, tables.has_empty_cell & ~tables.is_repaired
        self.flags = {"empty_cell": is_repaired.any(1), "perfect_correlation": at_limit.any(1)}
        self.flags["indefinite_data"] = ~eigenvalues_exceed(self.moments.cov, 0)
        if len(self._rho) > 1:
            return

        def named(flags: Tensor, most: int) -> str:
            chosen = flags[0].nonzero()[:, 0]
            pairs = torch.stack([self._first[chosen], self._second[chosen]], 1).sort()[0].tolist()
            return listing((f"{self._names[a]} with {self._names[b]}" for a, b in pairs), most)

        if is_repaired.any():
            message = f"The 2 x 2 table of {named(is_repaired, 6)} has an empty cell; half a row "
            self.notes += (Note(message + "was moved into it.", "empty_cell", DataWarning),)
        if is_sparse.any():
            message = f"{int(is_sparse.sum())} of {is_sparse.shape[1]} tables of two ordered items "
            self.notes += (
                Note(f"{message}have an empty cell ({named(is_sparse, 3)}); none was changed."),
            )
        if at_limit.any():
            message = f"The correlation of {named(at_limit, 12)} reached ±{MAX_CORRELATION}; "
            self.notes += (
                Note(
                    message + "standard errors are unreliable.", "perfect_correlation", DataWarning
                ),
            )

    # Influence. These functions take the estimates and the weights, to be differentiable in them.

    def _on_estimates(
        self, phi: Tensor, rho: Tensor, weights: Tensor, derivatives: SlopeRule
    ) -> tuple[Tensor, Tensor]:
        """Each row's influence on φ and on ρ, (B, ·, n)."""
        estimates, on_rho = self._by_margins(phi), []
        on_phi = _joined(
            [m.influence(x, weights, derivatives).flatten(1, 2) for m, x in estimates.items()]
        )
        for pairs, own in zip(
            self._pairs, rho.split([len(x.i) for x in self._pairs], 1), strict=True
        ):
            parameters = (*(estimates[m][:, k] for m, k in pairs.sides), own.unsqueeze(-1))
            scores, in_first, in_second, information = pairs.slopes(
                parameters, weights, derivatives
            )
            places = torch.cat([self._places[m][k] for m, k in pairs.sides], -1)
            in_phi = own.new_zeros(*own.shape, phi.shape[1]).scatter(
                -1, places.expand(len(phi), -1, -1), torch.cat([in_first, in_second], -1)
            )
            information = information.where(information != 0, 1e-300).unsqueeze(-1)
            on_rho.append(torch.baddbmm(scores, in_phi, on_phi, alpha=-1) / information)
        return on_phi, _joined(on_rho)

    def _on_moments(
        self, phi: Tensor, rho: Tensor, weights: Tensor, derivatives: SlopeRule
    ) -> Tensor:
        """(B, ·, n), ordered as `Moments.flat`."""
        on_phi, on_rho = self._on_estimates(phi, rho, weights, derivatives)
        (members, n, p), size = self._rows.shape, self.moments.flat().shape[-1]
        i, j = vech_indices(p, phi.device)
        slots = unvech(torch.arange(len(i), device=phi.device), p)
        found = on_rho.new_zeros(members, size, n).index_copy_(
            1, slots[self._first, self._second], on_rho
        )
        if self._values is not None:  # A covariance is ρ times the two deviations.
            on_logs, units = self._log_deviations(on_phi), outer(self._log_deviations(phi).exp())
            through_logs = vech(self._correlations(rho))[..., None] * (
                on_logs[:, i] + on_logs[:, j]
            )
            found[:, : len(i)] = (found[:, : len(i)] + through_logs) * vech(units).unsqueeze(-1)
        if self._given and derivatives is SlopeRule.EXACT:  # They weigh the slopes' residuals.
            variances = diagonal(self.moments.cov)[:, self._given, None]
            found[:, diagonal(slots)[self._given]] = self._rows.mT[:, self._given] ** 2 - variances
        found[:, len(i) :] = self._locations(on_phi, on_phi.new_zeros(()).expand(members, p, n))
        return found

    @torch.inference_mode(False)
    @torch.no_grad()
    def _held(self, derivatives: SlopeRule) -> Influence:
        if derivatives is SlopeRule.OF_ALL and self._values is None:
            derivatives = SlopeRule.OF_ITEMS
        if derivatives not in self._known:
            values = self._on_moments(self._phi, self._rho, self._weights, derivatives)
            self._known[derivatives] = HeldInfluence(self._rows, values.mT)
        return self._known[derivatives]

    @property
    def influence(self) -> Influence:
        return self.influence_by(SlopeRule.OF_ITEMS)

    def influence_by(self, rule: SlopeRule) -> Influence:
        return LazyInfluence(partial(self._held, rule))

    @torch.inference_mode(False)
    def influence_on_variances(self) -> Tensor:
        """By autograd, with one pass for each moment. The estimates follow the weights linearly."""
        n, estimates = self.count, (self._phi, self._rho)
        with torch.no_grad():
            exact = self._on_estimates(*estimates, self._weights, SlopeRule.EXACT)
        with torch.enable_grad():
            weights = self._weights.clone().requires_grad_()
            change = (weights - self._weights) / n
            phi, rho = (x + on_x @ change for x, on_x in zip(estimates, exact, strict=True))
            values = self._on_moments(phi, rho, weights / weights.mean(), SlopeRule.OF_ALL)
            variances = values.square() @ weights / weights.sum()
            slopes = [
                torch.autograd.grad(x, weights, retain_graph=True)[0] for x in variances.flatten()
            ]
        return n * torch.stack(slopes).unflatten(0, variances.shape).mT
