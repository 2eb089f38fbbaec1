"""`ModelSpec`: a model's description, from model syntax or from masks of free entries.

A spec holds its statements and their interpretation, `parsed`. Its `order_given` says whether the
user chose the order of the observed variables, as with masks, or it is merely their order of
appearance in the syntax. p is the number of observed variables, and r the number of factors.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsem._notes import check_choice, listing
from torchsem._spec.conventions import ROTATIONS
from torchsem._spec.parsed import interpret
from torchsem._spec.syntax.lexer import Tokens
from torchsem._spec.syntax.parser import check_size, read_statements
from torchsem._spec.syntax.statements import Fault, Formula, Modifier, Statement, Term
from torchsem.errors import SpecError

_ZERO = (Modifier("set", (0.0,)),)  # The modifiers of a term that is written `0*x`.


class ModelSpec:
    """An immutable description of a model. Build one with `parse`, `exploratory` or `from_masks`.

    `str(spec)` is model syntax that parses back to an equal spec.

    Examples:
        >>> spec = ModelSpec.parse("f =~ x1 + a*x2 + a*x3  # two equal loadings")
        >>> spec.observed, spec.factors
        (('x1', 'x2', 'x3'), ('f',))
        >>> print(spec)
        f =~ x1 + a*x2 + a*x3
    """

    __slots__ = ("_statements", "order_given", "parsed")

    def __init__(self, text: str) -> None:
        tokens = Tokens(text)
        self._adopt(read_statements(tokens), tokens.error, order_given=False)

    def _adopt(self, statements: tuple[Statement, ...], fault: Fault, order_given: bool) -> None:
        """Store and interpret the statements. `fault` builds the exception for an error in them."""
        self._statements = statements
        self.parsed = interpret(statements, fault)
        self.order_given = order_given

    @classmethod
    def parse(cls, text: str) -> "ModelSpec":
        """Read lavaan model syntax. A mistake raises `ModelSyntaxError` with its position."""
        return cls(text)

    @classmethod
    def from_masks(
        cls,
        loadings: Any,
        paths: Any = None,
        covariances: Any = None,
        *,
        residual_covariances: Any = None,
        observed: Sequence[str] | None = None,
        factors: Sequence[str] | None = None,
    ) -> "ModelSpec":
        """Describe a model by which entries are free (true or 1) and which are zero.

        The model has p observed variables and r factors. Λ holds the loadings, B the paths among
        factors, Ω the covariances of their disturbances, and Ψ those of the items' residuals.

        Args:
            loadings: (p, r), for Λ.
            paths: (r, r), for B. `paths[i, j]` is the effect of factor i on factor j.
            covariances: (r, r), for Ω off its diagonal; one triangle is enough. By default
                exogenous factors covary, and so do the disturbances of pure outcomes.
            residual_covariances: (p, p), for Ψ off its diagonal.
            observed: Names of the rows of `loadings`; x1, x2, ... by default.
            factors: Names of the columns of `loadings`; f1, f2, ... by default.

        Examples:
            >>> print(ModelSpec.from_masks([[1, 0], [1, 0], [0, 1], [0, 1]], [[0, 1], [0, 0]]))
            f1 =~ x1 + x2
            f2 =~ x3 + x4
            f2 ~ f1
        """
        pattern = _mask("loadings", loadings)
        p, r = pattern.shape
        items, latents = _both_names(observed, factors, p, r)
        effects = np.zeros((r, r), bool) if paths is None else _mask("paths", paths, r)

        def terms(names: Sequence[str], flags: NDArray[np.bool_]) -> tuple[Term, ...]:
            return tuple(Term(names[i]) for i in np.flatnonzero(flags).tolist())

        formulas = []
        for j, factor in enumerate(latents):
            indicators = terms(items, pattern[:, j])
            if not indicators:  # A higher-order factor is measured by the factors it affects.
                indicators = terms(latents, effects[j])
                effects[j] = False
            if not indicators:
                raise SpecError(f"The factor {factor} has no loading and affects no other factor.")
            formulas.append(Formula((factor,), "=~", indicators))
        formulas += [
            Formula((factor,), "~", terms(latents, effects[:, j]))
            for j, factor in enumerate(latents)
        ]
        if covariances is not None:
            free = _mask("covariances", covariances, r)
            free |= free.T
            for i, factor in enumerate(latents):
                later = (Term(latents[j], () if free[i, j] else _ZERO) for j in range(i + 1, r))
                formulas.append(Formula((factor,), "~~", tuple(later)))
        if residual_covariances is not None:
            free = _mask("residual_covariances", residual_covariances, p)
            free = np.triu(free | free.T, 1)
            formulas += [
                Formula((item,), "~~", terms(items, free[i])) for i, item in enumerate(items)
            ]
        if list(dict.fromkeys(np.nonzero(pattern.T)[1].tolist())) != list(range(p)):
            # Naming the variances first makes the order of appearance that of the rows.
            formulas[:0] = [
                Formula(
                    (item,), "~~", (Term(item, _ZERO if _is_sole_indicator(pattern, i) else ()),)
                )
                for i, item in enumerate(items)
            ]
        return cls._from_statements(tuple(formula for formula in formulas if formula.rhs))

    @classmethod
    def exploratory(
        cls,
        observed: int | Sequence[str],
        factors: int | Sequence[str],
        rotation: str | None = None,
    ) -> "ModelSpec":
        """Describe a model in which every variable loads on every factor.

        Args:
            observed: The variables' names, or their number, which names them x1, x2, ...
            factors: The factors' names, or their number, which names them f1, f2, ... With 0 the
                variables are independent, and each has a free variance.
            rotation: One of `SEMModule`'s, such as "geomin". Without one the factors are
                uncorrelated, and `fit` reports the principal axes of the standardised loadings:
                the largest first, each with a positive sum.

        Examples:
            >>> print(ModelSpec.exploratory(5, ["f", "g"]))
            efa(block, rotation = "none")*f + efa(block)*g =~ x1 + x2 + x3 + x4 + x5
        """
        check_choice("rotation", rotation, (None, *ROTATIONS))
        p, names = _count_and_names("observed", observed)
        r, labels = _count_and_names("factors", factors, least=0)
        check_size(p * r)
        if r >= p:
            raise SpecError(f"There must be more variables than factors, not {p} for {r}.")
        items, latents = _both_names(names, labels, p, r)
        if not latents:
            return cls._from_statements(
                tuple(Formula((name,), "~~", (Term(name),)) for name in items)
            )
        terms = tuple(map(Term, items))
        return cls._from_statements(
            (Formula(tuple(latents), "=~", terms, 0, "block", rotation or "none"),)
        )

    @classmethod
    def _from_statements(cls, statements: tuple[Statement, ...]) -> "ModelSpec":
        """A spec from statements that were built in code, and so have no positions to report."""
        spec = cls.__new__(cls)
        cls._adopt(spec, statements, lambda message, _: SpecError(message), order_given=True)
        return spec

    @property
    def observed(self) -> tuple[str, ...]:
        """The observed variables, in order of first appearance."""
        return self.parsed.columns

    @property
    def factors(self) -> tuple[str, ...]:
        """The latent variables, in order of definition."""
        return tuple(
            name for name in self.parsed.factors if name not in self.parsed.product_factors
        )

    def __str__(self) -> str:
        return "\n".join(map(str, self._statements))

    def __repr__(self) -> str:
        return f"ModelSpec.parse({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelSpec) and self._statements == other._statements

    def __hash__(self) -> int:
        return hash(self._statements)

    def __reduce__(self) -> tuple[Callable[[str], "ModelSpec"], tuple[str], dict[str, bool]]:
        # Stored as model syntax, so that a pickle does not depend on the classes behind it.
        return ModelSpec, (str(self),), {"order_given": self.order_given}

    def __setstate__(self, state: dict[str, bool]) -> None:
        self.order_given = state["order_given"]


def _is_sole_indicator(pattern: NDArray[np.bool_], item: int) -> bool:
    """Whether an item is the only indicator of its only factor."""
    return bool(pattern[:, pattern[item]].sum() == 1)


def _mask(name: str, value: Any, side: int | None = None) -> NDArray[np.bool_]:
    """The argument `name` as a boolean matrix, which must be (side, side) if `side` is given."""
    try:
        array = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=float)
    except (TypeError, ValueError):
        raise SpecError(f"{name} must be a matrix of true and false, or 1 and 0.") from None
    if array.ndim != 2 or not array.size or (side is not None and array.shape != (side, side)):
        wanted = "(variables, factors)" if side is None else (side, side)
        raise SpecError(f"{name} must have shape {wanted}, not {array.shape}.")
    if not np.isin(array, (0, 1)).all():
        raise SpecError(
            f"{name} must hold only true and false, or 1 and 0. Use model text for fixed values."
        )
    return array.astype(bool)


def _count_and_names(name: str, given: Any, least: int = 1) -> tuple[int, list[str] | None]:
    """Read an argument that is a count or a list of names, as (count, names or None)."""
    given = given.tolist() if hasattr(given, "tolist") else given
    names = None if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    count = given if names is None else len(names)
    if type(count) is not int or count < least:
        raise SpecError(
            f"{name} must be a count of at least {least} or a list of names, not {given!r}."
        )
    return count, names


def _both_names(
    observed: Sequence[str] | None, factors: Sequence[str] | None, p: int, r: int
) -> tuple[list[str], list[str]]:
    """The names of the observed variables and of the factors, which must not overlap."""
    items = _names("observed", observed, "x", p)
    latents = _names("factors", factors, "f", r)
    if shared := set(items) & set(latents):
        raise SpecError(f"{listing(sorted(shared))} is both observed and a factor.")
    return items, latents


def _names(name: str, given: Sequence[str] | None, prefix: str, count: int) -> list[str]:
    """The `count` names given, checked; or by default `prefix` numbered from 1."""
    if given is None:
        return [f"{prefix}{i + 1}" for i in range(count)]
    names = list(given)
    usable = all(
        isinstance(entry, str) and entry and not set(entry) & set("`\n\r") for entry in names
    )
    if not usable or len(names) != count or len(set(names)) != count:
        raise SpecError(
            f"{name} must be {count} different names, without backticks or line breaks."
        )
    return names
