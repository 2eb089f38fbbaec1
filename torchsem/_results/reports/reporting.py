"""What a fresh result and a loaded one both offer: the summary, the diagram and reports."""

import contextlib
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import repeat, starmap
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from torchsem._files import write_text
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._notes import check_choice
from torchsem._options import Scale
from torchsem._results import tables
from torchsem._results.pictures.diagram import Diagram, diagram_of, suitable_scale
from torchsem._results.pictures.plots import loading_heat_map
from torchsem._results.reports.contents import (
    REPORT_TYPES,
    Overview,
    for_reading,
    section_of,
    with_row_names,
)
from torchsem._results.reports.document import write_document
from torchsem._results.reports.journal import Journal, journal_lines
from torchsem._results.reports.journal_note import journal_note
from torchsem._results.reports.latex import as_latex
from torchsem._results.reports.loading_matrix import block_sections, without_blocks
from torchsem._results.reports.outline import Estimate, Outline
from torchsem._results.reports.page import as_page
from torchsem._results.reports.summary import (
    Section,
    as_html,
    as_text,
    estimate_sections,
    r_squared_sections,
    titled,
    without_zero_p_values,
)
from torchsem._results.reports.text import as_number
from torchsem._results.reports.workbook import JOURNAL_SHEET, write_workbook
from torchsem._spec.levels import plain_name
from torchsem._wording import option
from torchsem.errors import OptionError, SEMError

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_DRAWN = 80  # A report's diagram of more variables could not be read.


class Reporting(ABC):
    """The base of `SEMResult`, `PooledResult` and `SavedResult`, which lays out their tables."""

    if TYPE_CHECKING:

        @property
        def observed(self) -> tuple[str, ...]: ...

        @property
        def se_method(self) -> str | None: ...

        @property
        def estimator(self) -> str: ...

    @property
    @abstractmethod
    def _outline(self) -> Outline:
        """The facts about the model that the table of estimates lacks."""

    @abstractmethod
    def _overview(self, in_full: bool = False) -> Overview:
        """What a report says of the fit as a whole.

        `in_full` computes the standard errors and tests that a wide exploratory fit puts off.
        """

    @abstractmethod
    def test(self) -> ChiSquareTest: ...

    @abstractmethod
    def estimates(self, scale: Scale = "raw", *, level: float = 0.95) -> "DataFrame": ...

    @abstractmethod
    def r_squared(self) -> "DataFrame": ...

    @abstractmethod
    def fit_indices(self) -> dict[str, float]: ...

    @abstractmethod
    def _own_tables(self) -> dict[str, "DataFrame"]:
        """The tables that only this kind of model has, by the names of their methods."""

    def _titled_tables(self) -> dict[str, "DataFrame"]:
        """`_own_tables` by their titles, with the columns that a reader needs."""
        return {
            name.replace("_", " ").capitalize(): for_reading(table)
            for name, table in self._own_tables().items()
        }

    def _columns(self, scale: Scale, level: float, with_errors: bool) -> dict[str, list[Any]]:
        """The columns of `estimates` as lists. Standard errors may be NaN unless `with_errors`."""
        return self.estimates(scale, level=level).to_dict("list")

    def _point_estimates(self, scale: Scale) -> list[float]:
        return self._columns(scale, 0.95, with_errors=False)["est"]

    def _rows(
        self, scale: Scale, level: float = 0.95, with_errors: bool = False, **further: Any
    ) -> list[Estimate]:
        """The table of estimates as rows. `further` gives columns of `Estimate` that it lacks."""
        defaults = {name: repeat(default) for name, default in Estimate._field_defaults.items()}
        columns = defaults | further
        columns |= self._columns(scale, level, with_errors) | {"fixed": self._outline.fixed}
        return list(map(Estimate, *(columns[name] for name in Estimate._fields)))

    def loadings(self, scale: Scale = "raw", *, group: object = None) -> "DataFrame":
        """The loadings as a matrix, with a column for each factor. No standard errors are computed.

        Args:
            scale: As in `estimates`.
        """
        rows = self._rows(scale)
        outline = self._outline
        group_number = self._group(group) + 1
        cells = {
            (row.rhs, row.lhs, row.level): row.est
            for row in rows
            if row.op == "=~" and row.group == group_number
        }
        indicators = dict.fromkeys(name for name, _, _ in cells)
        measured = {factor for _, factor, _ in cells}
        not_indicators = {*outline.observed, *outline.factors} - indicators.keys()
        names = [name for name in (*self.observed, *outline.factors) if name not in not_indicators]
        if outline.between or any(":" in factor for factor in outline.factors):
            names = list(indicators)
        columns = {}
        # A product of factors, "f:g", has a column only if it has indicators.
        for factor in (name for name in outline.factors if ":" not in name or name in measured):
            name_and_level = (plain_name(factor), 2) if factor in outline.between else (factor, 1)
            columns[factor] = [cells.get((name, *name_and_level), 0.0) for name in names]
        return tables.frame(columns).set_axis(names)

    def plot_loadings(self, *, group: object = None, ax: Any = None) -> Any:
        """A heat map of the standardised loadings. Returns the matplotlib Figure."""
        return loading_heat_map(self.loadings("all", group=group), ax)

    def _group(self, label: object) -> int:
        """The index, from 0, of the group with this label. None will do if there is only one."""
        groups = self._outline.groups
        if label is None and len(groups) <= 1:
            return 0
        if label not in groups:
            raise OptionError(
                f"{option('group')} must be one of the model's groups, {list(groups)!r}."
            )
        return groups.index(label)

    def _sections(
        self, overview: Overview, scale: Scale, ci: bool, level: float, r_squared: bool
    ) -> list[Section]:
        """A summary's sections: the overview, exploratory loadings, other estimates and R²."""
        std_lv = self._point_estimates("latent")
        std_all = self._point_estimates("all")
        rows = self._rows(scale, level, overview.has_errors, std_lv=std_lv, std_all=std_all)
        # Scale factors are shown only if one of them is not 1.
        if all(math.isclose(row.est, 1) for row in rows if row.op == "~*~"):
            rows = [row for row in rows if row.op != "~*~"]
        r2_table = self.r_squared() if r_squared else None
        matrices: list[Section] = []
        lists: list[Section] = []
        r2_sections: list[Section] = []
        for panel in self._outline.panels(rows):
            blocks = () if ci else panel.blocks
            listed = without_blocks(panel.rows, blocks)
            matrices += titled(block_sections(panel.rows, blocks), panel)
            lists += titled(estimate_sections(listed, overview.has_errors, level, ci), panel)
            if r2_table is not None:
                r2_sections += titled(r_squared_sections(r2_table, panel), panel)
        are_errors_put_off = self.se_method is not None and not overview.has_errors
        own = starmap(section_of, () if are_errors_put_off else self._titled_tables().items())
        opening = map(without_zero_p_values, overview.sections)
        return [*opening, *matrices, *lists, *r2_sections, *own]

    def summary(
        self,
        scale: Scale = "raw",
        *,
        ci: bool = False,
        level: float = 0.95,
        r_squared: bool = False,
    ) -> str:
        """The fit, its doubts and its estimates as text.

        Args:
            scale: As in `estimates`.
            ci: Add confidence intervals, of coverage `level`. Defined parameters always have them.
                An exploratory block is then listed in full, and not as a matrix.
            r_squared: Add the share of each indicator's and outcome's variance that is explained.
        """
        check_choice("ci", ci, (True, False))
        check_choice("r_squared", r_squared, (True, False))
        overview = self._overview(in_full=ci)
        return as_text(self._sections(overview, scale, ci, level, r_squared), overview.remarks)

    def diagram(
        self,
        scale: Scale | Literal["auto"] = "auto",
        *,
        group: object = None,
        digits: int = 2,
        stars: bool = False,
        cutoff: float = 0.3,
    ) -> Diagram:
        """A path diagram with the estimates. Notebooks show it; `save` writes it.

        Args:
            scale: As in `estimates`. "auto" is "all", but "raw" if a factor's several loadings
                are all fixed, as in a growth curve, or if a coefficient varies.
            group: One group's label. By default each group has a panel.
            stars: Mark p-values below 0.05, 0.01 and 0.001.
            cutoff: Exploratory loadings are drawn if, standardised, they are at least this large.
                So is each item's largest. `plot_loadings` shows them all.
        """
        if stars and self.se_method is None:
            raise OptionError(
                f"{option('stars', True)} needs standard errors, and this fit has none."
            )
        outline = self._outline
        scale = suitable_scale(self._rows("raw")) if scale == "auto" else scale
        rows = self._rows(scale, with_errors=stars, std_all=self._point_estimates("all"))
        panels = outline.panels(rows)[:-1]  # Defined parameters are not drawn.
        if group is not None:
            panels = [panel for panel in panels if panel.group == self._group(group) + 1]
        return diagram_of(panels, scale, digits, stars, cutoff)

    def write(
        self,
        path: str | os.PathLike[str],
        scale: Scale = "raw",
        *,
        level: float = 0.95,
        stars: bool = False,
        further: Mapping[str, "DataFrame"] | None = None,
    ) -> None:
        """Write a report in Word (.docx), Excel (.xlsx), LaTeX (.tex) or HTML (.html).

        Each has a table laid out for a journal, the fit, the warnings, all estimates with their
        intervals, R², and the model syntax, the call and the version. The HTML page holds the
        diagram too, with `stars` if asked, and needs no other file. Word and Excel need the extra
        `files`.

        Args:
            further: More tables by their titles, such as `modification_indices()`.
        """
        path = Path(path)
        further = further or {}
        check_choice("the report's file type", suffix := path.suffix.lower(), REPORT_TYPES)
        if stars and suffix != ".html":
            raise OptionError(
                f"{option('stars', True)} is for the diagram, which only an .html report has."
            )
        if not all(
            isinstance(title, str) and hasattr(table, "itertuples")
            for title, table in further.items()
        ):
            raise OptionError("further= must map titles to DataFrames.")
        further = {title: with_row_names(table) for title, table in further.items()}
        overview = self._overview(in_full=True)
        outline = self._outline
        for_journal = self._journal(overview, level)
        if suffix == ".xlsx":
            sheets = self._sheets(overview, scale, level)
            taken = {*sheets, JOURNAL_SHEET}
            sheets |= {
                f"{title} 2" if title in taken else title: table for title, table in further.items()
            }
            write_workbook(sheets, path, for_journal)
            return
        sections = self._sections(overview, scale, ci=True, level=level, r_squared=True)
        sections += starmap(section_of, further.items())
        contents = overview._replace(sections=list(map(without_zero_p_values, sections)))
        if suffix == ".docx":
            write_document(for_journal, contents, path)
        elif suffix == ".tex":
            write_text(path, as_latex(for_journal, contents))
        elif len(outline.observed) + len(outline.factors) > _MOST_DRAWN:
            write_text(path, as_page(for_journal, contents, None, {}))
        else:
            svg = self.diagram(stars=stars).svg
            write_text(path, as_page(for_journal, contents, svg, self._exploratory_loadings()))

    def _exploratory_loadings(self) -> dict[str, "DataFrame"]:
        """Each group's standardised loadings by title, if the model has exploratory factors."""
        if not (outline := self._outline).blocks:
            return {}
        if not outline.groups:
            return {"Standardised loadings": self.loadings("all")}
        return {
            f"Standardised loadings [{label}]": self.loadings("all", group=label)
            for label in outline.groups
        }

    def _journal(self, overview: Overview, level: float) -> Journal:
        """The table for a journal, with raw and standardised estimates side by side."""
        standardised = self._columns("all", level, with_errors=True)
        limits = {"std_lower": standardised["ci_lower"], "std_upper": standardised["ci_upper"]}
        rows = self._rows("raw", level, with_errors=True, std_all=standardised["est"], **limits)
        lines = journal_lines(self._outline.panels(rows), self.estimator)
        indices = {}
        test = None
        with contextlib.suppress(SEMError):  # The overview says why a fit has none.
            indices = self.fit_indices()
            test = self.test()
        return Journal(lines, level, journal_note(self, overview, rows, indices, test))

    def _sheets(self, overview: Overview, scale: Scale, level: float) -> dict[str, "DataFrame"]:
        """The tables of an Excel report, by their sheets' titles."""
        import pandas as pd

        lines = [
            (title, name, as_number(value))
            for title, rows, _ in overview.sections
            for name, value in rows
        ]
        lines += [("Remarks", remark, "") for remark in overview.remarks]
        record = [(name, line) for name, text in overview.record for line in text.splitlines()]
        return {
            "Estimates": self.estimates(scale, level=level),
            "Standardised": self.estimates("all", level=level),
            "R-square": self.r_squared(),
            **self._titled_tables(),
            "Fit": pd.DataFrame(lines, columns=["section", "name", "value"]),
            "Fit indices": pd.DataFrame(self.fit_indices().items(), columns=["name", "value"]),
            "Analysis": pd.DataFrame(record, columns=["part", "text"]),
        }

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        overview = self._overview()
        return as_html(self._sections(overview, "raw", False, 0.95, False), overview.remarks)
