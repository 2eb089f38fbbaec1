"""A structural equation model as a scikit-learn transformer."""

import math
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import torch
from numpy.typing import NDArray

from torchsem._data.columns import as_frame, frame_values, locate
from torchsem._discrepancies.estimators import EstimatorArgument
from torchsem._distributions.joint import joint, of_group
from torchsem._linalg.matrices import pseudo_inverse
from torchsem._module.sem import SEMModule
from torchsem._notes import check_choice, check_count, optional, warn
from torchsem._observation import capabilities
from torchsem._options import LinearScoreMethod, MissingValues, choices
from torchsem._spec.model_spec import ModelSpec
from torchsem._state.module import ModelParts
from torchsem.errors import DataError, OptionError, OptionWarning

optional("sklearn", "sklearn")  # Its absence gets an error that names the extra.

from sklearn.base import BaseEstimator, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["SEMTransformer"]

_FLOATS = [np.float64, np.float32]


class SEMTransformer(TransformerMixin, BaseEstimator):
    """Fits a factor model, and turns rows into factor scores.

    Args:
        model: A number of exploratory factors, lavaan model syntax, or a `ModelSpec`. With the
            last two, a DataFrame is matched by name and its other columns are ignored. A number
            that the features cannot identify is lowered, with a warning.
        estimator: As in `SEMModule.fit`. "ml" maximises what `score` measures.
        rotation: For a number of factors, a rotation such as "varimax" or "geomin".
        standardize, shrinkage, missing: As in `SEMModule.fit`. Rows may have NaN only if
            `missing` is "fiml" or "two_stage".
        method: The kind of scores, "regression" or "bartlett".

    Attributes:
        model_: The fitted `SEMModule`, in float64.
        result_: Its `SEMResult`, without standard errors.
        n_components_: The number of factors.
        components_: (factors, features): the expected change in each feature, in its own units,
            for a unit change in each factor.
        mean_: Each feature's mean under the model.

    Examples:
        >>> from torchsem.datasets import holzinger_swineford
        >>> transformer = SEMTransformer("visual =~ x1 + x2 + x3; verbal =~ x4 + x5 + x6")
        >>> transformer.fit_transform(holzinger_swineford()).shape
        (301, 2)
        >>> transformer.get_feature_names_out().tolist()
        ['visual', 'verbal']
    """

    def __init__(
        self,
        model: int | str | ModelSpec = 10,
        estimator: EstimatorArgument = "ml",
        *,
        rotation: str | None = None,
        standardize: bool = False,
        shrinkage: float | Literal["auto"] | None = None,
        missing: MissingValues = "listwise",
        method: LinearScoreMethod = "regression",
    ) -> None:
        self.model = model
        self.estimator = estimator
        self.rotation = rotation
        self.standardize = standardize
        self.shrinkage = shrinkage
        self.missing = missing
        self.method = method

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "listwise"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the rows of X. `y` is ignored."""
        check_choice("method", self.method, choices(LinearScoreMethod))
        if isinstance(self.model, str | ModelSpec):
            if self.rotation is not None:
                raise OptionError("rotation= goes with a number of factors. State it in the model.")
            module = SEMModule(self.model, device="cpu", dtype=torch.float64)
            ModelParts(module).observation.require(capabilities.TRANSFORMER)
            rows = self._rows(X, module, is_first=True)
        else:
            rows = self._rows(X, None, is_first=True)
            width = rows.shape[1]
            spec = ModelSpec.exploratory(width, self._factor_count(width), self.rotation)
            module = SEMModule(spec, device="cpu", dtype=torch.float64)
        if not module.factors:
            raise OptionError("The model has no factors to score.")
        self.result_ = module.fit(
            _as_table(rows, module),
            estimator=self.estimator,
            standardize=self.standardize,
            shrinkage=self.shrinkage,
            missing=self.missing,
            se=None,
            progress=False,
        )
        self.model_ = module.eval().requires_grad_(False)
        self.n_components_ = len(module.factors)
        self._keep_linear_part(self._column_order())
        return self

    def _factor_count(self, width: int) -> int:
        """The number of factors asked for, lowered to the most that `width` features identify."""
        if not isinstance(self.model, Integral):
            raise OptionError(
                "model must be a number of factors, model syntax or a ModelSpec, "
                f"not {self.model!r}."
            )
        check_count("model", self.model)
        if width < 2:
            raise DataError(f"A factor needs at least two features, and n_features = {width}.")
        # Ledermann's (1937) bound. Two features identify no factor; the fit of one says so.
        most = max(1, math.floor((2 * width + 1 - math.sqrt(8 * width + 1)) / 2))
        if self.model > most:
            message = (
                f"{width} features cannot identify {self.model} factors, so {most} are fitted."
            )
            warn(
                message,
                OptionWarning,
                "too_many_factors",
                features=int(width),
                requested=int(self.model),
                fitted=most,
            )
        return min(int(self.model), most)

    def _rows(self, X: Any, named_by: SEMModule | None, is_first: bool = False) -> NDArray[Any]:
        """Validate X as scikit-learn does, and return it as an array in the model's column order.

        With `named_by`, a table's columns are matched to that model's by name. `is_first` marks the
        call from `fit`, which records the number and the names of the features.
        """
        checks = {
            "dtype": _FLOATS,
            "ensure_all_finite": True if self.missing == "listwise" else "allow-nan",
            "ensure_min_samples": 2 if is_first else 1,
        }
        frame = None if named_by is None else as_frame(X)
        if named_by is None or frame is None:
            if named_by is not None and is_first:
                ModelParts(named_by).coding.check_column_order(X)
            rows = validate_data(self, X, reset=is_first, **checks)
            return rows if is_first else rows[:, self._places]
        validate_data(self, X, reset=is_first, skip_check_array=True)
        return check_array(frame_values(frame, named_by.columns), estimator=self, **checks)

    def _column_order(self) -> list[int]:
        """Where each of the model's variables is among the features that `fit` saw."""
        names = self.model_.columns
        if isinstance(self.model, Integral) or not hasattr(self, "feature_names_in_"):
            return list(range(len(names)))
        return locate(self.feature_names_in_.tolist(), names)

    def _keep_linear_part(self, places: list[int]) -> None:
        """Set `components_` and `mean_` from the regression of the features on the factors.

        `places` is the result of `_column_order`. A feature that the model does not use gets NaN.
        """
        model = ModelParts(self.model_)
        structure = model.structure
        moments = joint(structure, of_group(structure, model.store.matrices(), 0))
        factor_mean, factor_cov = moments.factor_moments(None, moments.row_cov.core)
        effects = moments.factor_loadings
        cross_cov = (
            moments.row_cov.loadings @ moments.row_cov.core[:, : effects.shape[1]] @ effects.mT
        )
        center, scale = model.coding.units(0)
        self._places = places
        self._factor_mean = factor_mean.numpy()
        self.components_ = np.full((self.n_components_, self.n_features_in_), np.nan)
        self.components_[:, places] = (pseudo_inverse(factor_cov) @ cross_cov.mT * scale).numpy()
        self.mean_ = np.full(self.n_features_in_, np.nan)
        self.mean_[places] = (center + scale * moments.row_mean).numpy()

    def _new_rows(self, X: Any) -> NDArray[Any]:
        """Validate rows given after the fit, and put their columns in the order of the model."""
        check_is_fitted(self)
        is_by_name = hasattr(self, "feature_names_in_") and not isinstance(self.model, Integral)
        return self._rows(X, self.model_ if is_by_name else None)

    def transform(self, X: Any) -> NDArray[Any]:
        """The factor scores, (rows, factors)."""
        rows = self._new_rows(X)
        scores = self.model_.scores(_as_table(rows, self.model_), self.method)
        return scores.to_numpy(rows.dtype, copy=True)

    def inverse_transform(self, X: Any) -> NDArray[Any]:
        """The features' expected values given these factor scores.

        The columns are those that `fit` saw. One that the model does not use is NaN.
        """
        check_is_fitted(self)
        scores = check_array(X, dtype=_FLOATS, estimator=self)
        if scores.shape[1] != self.n_components_:
            raise DataError(f"X must have {self.n_components_} factors, not {scores.shape[1]}.")
        return (self.mean_ + (scores - self._factor_mean) @ self.components_).astype(scores.dtype)

    def score_samples(self, X: Any) -> NDArray[Any]:
        """Each row's log-likelihood."""
        rows = self._new_rows(X)
        return self.model_.log_prob(_as_table(rows, self.model_)).numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """The rows' mean log-likelihood, by which `GridSearchCV` compares models."""
        return float(self.score_samples(X).mean())

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[Any]:
        """The factors' names. `input_features` is only checked against those of `fit`."""
        check_is_fitted(self)
        if input_features is not None:
            if not np.array_equal(
                getattr(self, "feature_names_in_", input_features), input_features
            ):
                raise DataError("input_features is not equal to feature_names_in_.")
            if len(input_features) != self.n_features_in_:
                raise DataError(
                    f"input_features should have length equal to the {self.n_features_in_} "
                    f"features, not {len(input_features)}."
                )
        return np.array(self.model_.factors, dtype=object)


def _as_table(rows: NDArray[Any], module: SEMModule) -> Any:
    """Label rows that are already in the model's column order with its names, as a DataFrame."""
    import pandas as pd

    if rows.shape[1] != len(module.columns):
        raise DataError(f"X has {rows.shape[1]} features, and the model {len(module.columns)}.")
    return pd.DataFrame(rows, columns=module.columns)
