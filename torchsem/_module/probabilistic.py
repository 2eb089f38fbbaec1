"""The model as a distribution, in the data's units, with its own θ or one for each row."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsem._data.columns import as_frame, locate
from torchsem._distributions.joint import Joint, direct_effects, intervened, joint, of_group
from torchsem._distributions.normal import FactorNormal
from torchsem._distributions.ordered_items import ThresholdedNormal, refuse
from torchsem._distributions.ordinal_scores import factor_mean_within, with_residual_noise
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._linalg.matrices import diagonal, outer
from torchsem._linalg.roots import rounding_level
from torchsem._linalg.structured.factor_cov import FactorCov, shared_matvec
from torchsem._module.coding import Group
from torchsem._module.views import ModelViews
from torchsem._notes import listing, suggestion, warn
from torchsem._runtime import full_precision, working_dtype
from torchsem._structure.bounds.open_coordinates import from_reals, to_reals
from torchsem._structure.constraints import are_met
from torchsem._structure.structure import Matrices
from torchsem._torch_state import is_opaque
from torchsem._training.features import chosen_groups, features, stacked
from torchsem.errors import DataError, DataWarning, OptionError

# A mean is off if it is so many standard deviations and so many standard errors from the model's.
_NOTABLE_OFFSET, _OFFSET_ERRORS = 0.5, 6.0
_FEW_ROWS = 8  # With fewer there is no telling, and near that many the errors are too small.
PerRow = Callable[[Joint, FactorNormal, Tensor, Group], tuple[Tensor, ...]]


class ProbabilisticModel(ModelViews):
    _order_is_doubtful: bool

    def check_column_order(self, *arguments: Any) -> None:
        # Unnamed data are refused if the model's own order is in doubt.
        if not self._order_is_doubtful:
            return
        given = (
            x[0] if isinstance(x, list | tuple) and x else x for x in arguments if x is not None
        )
        if any(as_frame(x) is None for x in given):
            raise DataError(
                "The data have no column names, and the model's variables appear out of their "
                f"numerical order ({listing(self.columns)}). Say which column is which with "
                "SEMModule(spec, observed=[...]), or pass a DataFrame."
            )

    # θ from any real numbers.

    def _vectors(self, given: Any, what: str) -> Tensor:
        structure = self.structure
        found = stacked(given, structure.device, what)
        if found.ndim < 1 or found.shape[-1] != structure.size or found.is_complex():
            raise OptionError(
                f"{what} must be real, with shape (..., {structure.size}) and in the order of "
                f"parameter_names; it has shape {tuple(found.shape)}."
            )
        if found.device != structure.device:
            raise DataError(f"{what} is on {found.device} and the model is on {structure.device}.")
        return found

    def _mapped(self, function: Callable[..., Tensor], given: Tensor) -> Tensor:
        self.refuse_constraints("constrain")
        if self.structure.has_derived:
            raise OptionError(
                "No coordinates keep an ordered item's residual variance positive, since it is "
                "whatever makes its total variance 1."
            )
        if not self._bounds:
            return given.to(answer_dtype(given))
        with full_precision(given.device):
            work = given.to(working_dtype(given.device))
            return function(self.structure.reparameterisation, work).to(answer_dtype(given))

    def constrain(self, raw: Any) -> Tensor:
        """θ from any real numbers, (..., q), such as a network's output.

        Variances come out positive, and covariance matrices positive definite. Loadings, paths
        and intercepts pass through unchanged, as everything does with `bounds=False`.
        """
        return self._mapped(from_reals, self._vectors(raw, "raw"))

    def unconstrain(self, theta: Any) -> Tensor:
        """The inverse of `constrain`. A θ on a bound comes back just inside it."""
        return self._mapped(to_reals, self._vectors(theta, "theta"))

    # From θ and a group to the distributions.

    def _matrices_at(self, theta: Any) -> tuple[Matrices, torch.dtype]:
        """With the dtype to answer in."""
        self.structure.table.refuse_if_derived("A distribution or a density")
        if theta is None:
            m = self._within_constraints(self.hooked_matrices()[0])
            return m, answer_dtype(self.raw_uniqueness)
        theta = self._vectors(theta, "theta")
        m = self.structure.matrices(theta.to(working_dtype(theta.device)))
        return m, answer_dtype(theta, self.raw_uniqueness)

    def _within_constraints(self, m: Matrices) -> Matrices:
        """A fit leaves the constraints holding, and training would not."""
        structure = self.structure
        if self.is_restricted and is_opaque(m.flat):
            self.refuse_constraints("A traced call")
        if self.is_restricted and not are_met(structure, structure.theta_of(m).detach()):
            self.refuse_constraints("Training, or a model that has not been fitted,")
        return m

    def _joint(
        self, m: Matrices, group: Group, settings: Mapping[str, Tensor] | None = None
    ) -> Joint:
        m = of_group(self.structure, m, group if isinstance(group, int) else group.clamp(min=0))
        for name, value in (settings or {}).items():
            m = intervened(self.structure, m, name, value)
        return joint(self.structure, m)

    def _of_rows(self, found: Joint, group: Group, dtype: torch.dtype) -> FactorNormal:
        (center, scale), (loadings, core, unique) = self.units(group), found.row_cov
        cov = FactorCov(loadings * scale.unsqueeze(-1), core, unique * scale.square())
        return FactorNormal(
            center + scale * found.row_mean, cov, dtype, self.structure.table.observed
        )

    def _of_factors(self, mean: Tensor, cov: Tensor, dtype: torch.dtype) -> FactorNormal:
        if not self.structure.table.factors:
            raise OptionError("The model has no factors.")
        return FactorNormal(mean, FactorCov.of_dense(cov), dtype, self.structure.table.factors)

    def distribution(self, theta: Any = None, *, group: Any = None) -> Distribution:
        """The distribution of the rows, in the data's units.

        It has `mean`, `variance`, `covariance_matrix`, `rsample`, `log_prob` and `entropy`, and
        works with `kl_divergence`. With ordered items it has `sample`, `mean` and `variance`.

        Args:
            theta: (..., q), ordered as `parameter_names`, in place of the module's own. Its
                leading dimensions are the distribution's batch, and broadcast against any rows.
            group: With groups, one label, or a vector with each row's.
        """
        return self.intervene({}, theta, group=group)

    def intervene(
        self, values: Mapping[str, Any], theta: Any = None, *, group: Any = None
    ) -> Distribution:
        """The rows' distribution once these variables are cut off from their causes and set.

        A variable may be a factor, and a value a tensor that broadcasts like `theta`. An observed
        one becomes a constant, so `log_prob` needs NaN in its column.

        Examples:
            >>> from torchsem import SEMModule
            >>> model = SEMModule("m ~ 0.5*x; y ~ 0.4*m + 0.3*x")
            >>> model.observed, model.intervene({"m": 2.0}).mean.detach()
            (['m', 'x', 'y'], tensor([2.0000, 0.0000, 0.8000]))
        """
        structure, table = self.structure, self.structure.table
        if not isinstance(values, Mapping):
            raise OptionError('intervene takes a dict of names and values, such as {"m": 2.0}.')
        with full_precision(structure.device):
            m, dtype = self._matrices_at(theta)
            chosen = chosen_groups(None, group, table.groups, None, structure.device)
            settings = {name: self._setting(name, x, chosen) for name, x in values.items()}
            _check_broadcast(
                m, [x.shape for x in (chosen, *settings.values()) if isinstance(x, Tensor)]
            )
            normal = self._of_rows(self._joint(m, chosen, settings), chosen, dtype)
        return ThresholdedNormal(normal, self.categories(chosen)) if table.ordered else normal

    def _setting(self, name: str, value: Any, group: Group) -> Tensor:
        """The value in the model's units."""
        structure, table = self.structure, self.structure.table
        if name not in structure.layout.names:
            hint = suggestion(name, structure.layout.names)
            raise OptionError(f"The model has no variable {name!r}.{hint}")
        if products := [x for x in table.observed if x != name and name in x.split(":")]:
            raise OptionError(
                f"Setting {name} would change the product {products[0]}, which is not linear."
            )
        if name in table.ordered:
            refuse(f"Setting {name}")
        center, scale = self.units(group)
        if isinstance(value, int | float):
            value = scale.new_full((), value)
        value = stacked(value, structure.device, f"The value of {name}").to(scale)
        if name in table.factors:
            return value
        place = table.observed.index(name)
        return (value - center[..., place]) / scale[..., place]

    def factor_distribution(self, theta: Any = None, *, group: Any = None) -> Distribution:
        """The distribution of the factors, such as a VAE needs for its prior."""
        structure = self.structure
        with full_precision(structure.device):
            m, dtype = self._matrices_at(theta)
            chosen = chosen_groups(None, group, structure.table.groups, None, structure.device)
            _check_broadcast(m, [chosen.shape] if isinstance(chosen, Tensor) else [])
            found = self._joint(m, chosen)
            mean, cov = found.factor_moments(None, found.row_cov.core)
            return self._of_factors(mean + 0 * self.units(chosen)[0][..., :1], cov, dtype)

    # Given rows.

    def _require_normal_rows(self, what: str) -> None:
        if self.structure.has_ordered:
            refuse(what)

    def _for_rows(
        self, function: PerRow, data: Any, theta: Any, group: Any
    ) -> tuple[tuple[Tensor, ...], torch.dtype]:
        """The function's answers for each row, and the dtype to give them in."""
        structure = self.structure
        structure.table.refuse_if_derived("A distribution or a density")
        self.check_column_order(data)
        is_one_row = isinstance(data, Tensor) and data.ndim == 1
        x = features(structure, data[None])[0] if is_one_row else features(structure, data)
        chosen = chosen_groups(data, group, structure.table.groups, x.shape[:-1], x.device)
        with full_precision(x.device):
            m, dtype = self._matrices_at(theta)
            _check_broadcast(m, [x.shape[:-1]])
            dtype, x = torch.promote_types(dtype, x.dtype), x.to(working_dtype(x.device))
            self.check_centring(x)

            def answer(rows: Tensor, of: Group) -> tuple[Tensor, ...]:
                found = self._joint(m, of)
                return function(found, self._of_rows(found, of, x.dtype), rows, of)

            is_one_table = x.ndim == 2 and m.flat.ndim == 2 and not is_opaque(x) and len(x)
            if isinstance(chosen, int) or not is_one_table:
                return answer(x, chosen), dtype
            # A group's rows share their matrices, so each group is done once.
            labels, order = chosen.sort(stable=True)
            groups = enumerate(order.split(labels.bincount().tolist()))
            parts = zip(*(answer(x[own], g) for g, own in groups if len(own)), strict=True)
            return tuple(torch.cat(part)[order.argsort()] for part in parts), dtype

    def log_prob(self, x: Any, theta: Any = None, *, group: Any = None) -> Tensor:
        """Each row's log-likelihood, (n,), in the data's units. A NaN cell is marginalised.

        `theta` and `group` are as in `distribution`; `group` may also name a column of `x`.

        Raises:
            DataError: Σ is singular. Under `torch.func` or `torch.compile` that gives NaN.
        """
        self._require_normal_rows("log_prob")
        if self.structure.has_means or not (self.training and torch.is_grad_enabled()):
            (found,), dtype = self._for_rows(_log_prob, x, theta, group)
            return found.to(dtype)
        (found, residuals), dtype = self._for_rows(_log_prob_and_residuals, x, theta, group)
        if found.requires_grad and not is_opaque(found):
            found.register_hook(lambda _: self._warn_of_offsets(residuals))
        return found.to(dtype)

    def _warn_of_offsets(self, residuals: Tensor) -> None:
        """Training cannot move the mean of a model that has none, so an offset becomes variance."""
        if _are_off_centre(residuals):
            warn(
                "log_prob is being trained on rows whose mean is far from the model's, and this "
                "model cannot learn a mean. Build it with means=True, or centre the rows.",
                DataWarning,
            )

    def check_centring(self, rows: Tensor) -> None:
        # A fit to a covariance without means leaves a centre of exactly 0.
        if self.structure.has_means or is_opaque(rows) or rows.numel() < _FEW_ROWS * rows.shape[-1]:
            return
        if (self._units_weight < 0) & ~self._center.any() and _are_off_centre(rows.detach()):
            warn(
                "These rows are far from centred, and the model was fitted without their means. "
                "Pass mean= beside cov= in the fit, or centre the rows.",
                DataWarning,
            )

    def posterior(self, x: Any, theta: Any = None, *, group: Any = None) -> Distribution:
        """The distribution of the factors given each row. Its mean is the regression score."""
        self._require_normal_rows("posterior")
        (mean, cov), dtype = self._for_rows(_posterior, x, theta, group)
        return self._of_factors(mean, cov, dtype)

    def predict(self, x: Any, theta: Any = None, *, group: Any = None) -> Any:
        """`x` with each NaN replaced by its mean given the rest of its row.

        A DataFrame comes back as a DataFrame, with its other columns as they were.
        """
        self._require_normal_rows("predict")
        (found,), dtype = self._for_rows(_filled, x, theta, group)
        if isinstance(x, Tensor | Mapping) or found.ndim > 2 or (frame := as_frame(x)) is None:
            return found.to(dtype)
        filled, places = frame.copy(), locate(frame.columns.tolist(), self.observed)
        for place, column in zip(places, found.detach().cpu().numpy().T, strict=True):
            if frame.iloc[:, place].isna().any():
                filled.isetitem(place, column)
        return filled

    def ordinal_scores(self, x: Any, group: Any) -> Tensor:
        # The factors' mean given each row.
        def scores(found: Joint, normal: FactorNormal, rows: Tensor, of: Group) -> tuple[Tensor]:
            lower, upper = self.categories(of).intervals(rows, self.structure.table.ordered)
            uniqueness = self.uniqueness.reshape(-1, self.structure.p)[of].to(rows.dtype)
            is_item = torch.zeros_like(uniqueness).index_fill(-1, self.structure.ordered_items, 1)
            cov = with_residual_noise(normal.cov, uniqueness, is_item.bool())
            mean = factor_mean_within(cov, lower - normal.location, upper - normal.location)
            found_mean = found.factor_moments(mean, normal.cov.core)[0]
            return (found_mean.masked_fill(rows.isnan().all(-1, keepdim=True), torch.nan),)

        (found,), dtype = self._for_rows(scores, x, None, group)
        return found.to(dtype)

    # The graph.

    @property
    def variables(self) -> list[str]:
        """The factors' names and then the observed variables', as in `direct_effects`."""
        return self.factors + self.observed

    @property
    def direct_effects(self) -> Tensor:
        """`[i, j]` is the effect of variable i on variable j, in the data's units.

        It holds every loading and path, so a penalty for sparsity or against cycles is one line.
        With groups it has a leading dimension for them.
        """
        with full_precision(self.structure.device):
            effects = direct_effects(self.structure, self.hooked_matrices()[0])
            scale = self.units(slice(None))[1]
            scale = torch.nn.functional.pad(scale, (len(self.factors), 0), value=1.0)
            return self._for_user(effects * outer(1 / scale, scale))


def _are_off_centre(residuals: Tensor) -> bool:
    """Whether some column's mean is far from 0, by its size and beyond chance."""
    residuals = residuals.reshape(-1, residuals.shape[-1])
    counts, offsets = residuals.isfinite().sum(0), residuals.nanmean(0)
    deviations = (residuals - offsets).square().nanmean(0).sqrt()
    by_chance = _OFFSET_ERRORS * counts.rsqrt() * (1 + _FEW_ROWS / counts)
    is_offset = offsets.abs() > deviations * by_chance.clamp(min=_NOTABLE_OFFSET)
    return bool((is_offset & (counts >= _FEW_ROWS) & (deviations > 0)).any())


def _check_broadcast(m: Matrices, shapes: list[torch.Size]) -> None:
    shapes = [m.flat.shape[:-2], *shapes]
    for k in range(1, max(map(len, shapes)) + 1):
        sizes = [shape[-k] for shape in shapes if len(shape) >= k and shape[-k] != 1]
        if any(size != sizes[0] for size in sizes):
            found = " and ".join(str(tuple(shape)) for shape in shapes if len(shape))
            raise DataError(
                f"theta, the rows, group= and any values must broadcast, unlike {found}."
            )


def _log_prob(found: Joint, normal: FactorNormal, rows: Tensor, _: Group) -> tuple[Tensor]:
    return (normal.log_prob(rows),)


def _log_prob_and_residuals(
    found: Joint, normal: FactorNormal, rows: Tensor, _: Group
) -> tuple[Tensor, Tensor]:
    return normal.log_prob(rows), rows.detach() - normal.location.detach()


def _posterior(found: Joint, normal: FactorNormal, rows: Tensor, _: Group) -> tuple[Tensor, Tensor]:
    residual, _seen, inverse, validity = normal.given(rows)
    mean, cov = found.factor_moments(inverse.factor_mean(residual), inverse.factor_cov())
    # What rounding leaves of the variance of a factor that the row determines is not variance.
    prior = diagonal(found.factor_moments(None, normal.cov.core)[1]).abs()
    cov = (cov + cov.mT) / 2 * outer(diagonal(cov).abs() > rounding_level(cov) * prior)
    mean = mean * validity.unsqueeze(-1)
    return mean, (cov * validity[..., None, None]).expand(*mean.shape, -1)


def _filled(found: Joint, normal: FactorNormal, rows: Tensor, _: Group) -> tuple[Tensor]:
    residual, _seen, inverse, validity = normal.given(rows)
    expected = normal.location + shared_matvec(normal.cov.loadings, inverse.factor_mean(residual))
    return (torch.where(rows.isnan(), expected * validity.unsqueeze(-1), rows),)
