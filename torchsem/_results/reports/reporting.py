"""What a fresh result and a loaded one both offer: the summary, the diagram and reports."""

import contextlib
import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torchsem._files import replacing
from torchsem._inference.tests.of_fit import ChiSquareTest
from torchsem._notes import check_choice
from torchsem._results import tables
from torchsem._results.pictures.diagram import STARS_CAPTION, UNDEFINED, Diagram, drawn_panel
from torchsem._results.pictures.plots import loading_heat_map
from torchsem._results.reports import summary
from torchsem._results.reports.contents import REPORT_TYPES, Contents, section_of
from torchsem._results.reports.journal import Journal, journal_lines, journal_note
from torchsem._results.reports.latex import as_latex
from torchsem._results.reports.loading_matrix import Block, block_sections, without_blocks
from torchsem._results.reports.page import as_page
from torchsem._results.reports.summary import Estimate, Section
from torchsem._results.reports.text import as_number
from torchsem._results.reports.workbook import write_workbook
from torchsem._spec.levels import plain_name
from torchsem.errors import OptionError, SEMError

if TYPE_CHECKING:
    from pandas import DataFrame

STANDARDISED = (("std_lv", "latent"), ("std_all", "all"))  # A summary's columns, and their scales.
_SCALE_CAPTIONS = {
    "raw": "Unstandardised estimates",
    "latent": "Estimates with standardised factors",
    "all": "Standardised estimates",
}
_MOST_DRAWN = 80  # A report's diagram of more variables could not be read.


class Panel(NamedTuple):
    """One level of one group. Both count from 1."""

    group: int
    level: int
    title: str

    def of(self, rows: "DataFrame") -> "DataFrame":
        return rows[(rows.group == self.group) & (rows.level == self.level)]

    def titled(self, section: Section) -> Section:
        return section._replace(title=f"{section.title} [{self.title}]") if self.title else section


def _with_levels(rows: "DataFrame") -> "DataFrame":
    return rows if "level" in rows else rows.assign(level=1)


class Outline(NamedTuple):
    """What the tables do not say of a result."""

    observed: tuple[str, ...]
    factors: tuple[str, ...]
    groups: tuple[Any, ...]
    fixed: tuple[bool, ...]  # for each row of the estimates
    has_errors: bool
    remarks: tuple[str, ...]
    blocks: tuple[tuple[Sequence[str], Sequence[str]], ...] = ()  # exploratory factors and items
    between: tuple[str, ...] = ()  # the variables and factors of level 2

    def panels(self) -> list[Panel]:
        """Each group's levels, in order."""
        groups = [str(label) for label in self.groups] or [""]
        levels = {1: "level 1", 2: "level 2"} if self.between else {1: ""}
        return [
            Panel(group, level, ", ".join(filter(None, (label, words))))
            for group, label in enumerate(groups, 1)
            for level, words in levels.items()
        ]

    def at_level(self, level: int, names: Sequence[str]) -> list[str]:
        """Those of the names that a level has, as its rows spell them."""
        if not self.between:
            return list(names)
        return [plain_name(x) for x in names if (x in self.between) == (level == 2)]


class Reporting(ABC):
    if TYPE_CHECKING:

        @property
        def observed(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def _outline(self) -> Outline: ...

    @property
    @abstractmethod
    def _record(self) -> Sequence[Sequence[str]]: ...

    @abstractmethod
    def test(self) -> ChiSquareTest: ...

    @abstractmethod
    def _overview(self) -> list[Section]: ...

    @abstractmethod
    def estimates(self, scale: str = "raw", *, level: float = 0.95) -> "DataFrame": ...

    @abstractmethod
    def r_squared(self) -> "DataFrame": ...

    @abstractmethod
    def fit_indices(self) -> dict[str, float]: ...

    def _complete(self, in_full: bool) -> None:  # noqa: B027
        """Compute whatever a report needs, before its notes are read."""

    def _point_estimates(self, scale: str) -> "DataFrame":
        """`estimates`, where the errors are not needed."""
        return self.estimates(scale)

    def loadings(self, scale: str = "raw", *, group: object = None) -> "DataFrame":
        """The loadings as a matrix, with a column for each factor. It computes no errors.

        Args:
            scale: As in `estimates`.
        """
        rows, outline = _with_levels(self._point_estimates(scale)), self._outline
        rows = rows[(rows.op == "=~") & (rows.group == self._group(group) + 1)]
        cells = dict(zip(zip(rows.rhs, rows.lhs, rows.level, strict=True), rows.est, strict=True))
        not_indicators = {*outline.observed, *outline.factors} - set(rows.rhs)
        names = [x for x in (*self.observed, *outline.factors) if x not in not_indicators]
        if outline.between or len(self.observed) > len(outline.observed):
            names = list(dict.fromkeys(rows.rhs))
        levels = {
            f: 1 + (f in outline.between)
            for f in outline.factors
            if ":" not in f or f in set(rows.lhs)
        }
        columns = {
            f: [cells.get((name, plain_name(f) if level == 2 else f, level), 0.0) for name in names]
            for f, level in levels.items()
        }
        return tables.frame(columns).set_axis(names)

    def plot_loadings(self, *, group: object = None, ax: Any = None) -> Any:
        """A heat map of the standardised loadings. Returns the matplotlib Figure."""
        return loading_heat_map(self.loadings("all", group=group), ax)

    def _summary_columns(self, scale: str, level: float) -> dict[str, list[Any]]:
        """Those of the estimates, with the two standardised ones."""
        table = self.estimates(scale, level=level)
        columns = {name: table[name].tolist() for name in table}
        return columns | {x: self._point_estimates(own).est.tolist() for x, own in STANDARDISED}

    def _group(self, label: object) -> int:
        groups = self._outline.groups
        if label is None and len(groups) <= 1:
            return 0
        if label not in groups:
            raise OptionError(f"group= must be one of the model's groups, {list(groups)!r}.")
        return groups.index(label)

    def _sections(self, scale: str, ci: bool, level: float, r_squared: bool) -> list[Section]:
        check_choice("ci", ci, (True, False))
        check_choice("r_squared", r_squared, (True, False))
        self._complete(in_full=ci)
        outline = self._outline
        columns = self._summary_columns(scale, level) | {"fixed": list(outline.fixed)}
        columns.setdefault("level", [1] * len(outline.fixed))
        rows = list(map(Estimate, *(columns[name] for name in Estimate._fields)))
        explained = _with_levels(self.r_squared()) if r_squared else None
        by_panel: dict[tuple[int, int], list[Estimate]] = {}
        for row in rows:
            by_panel.setdefault((row.group, row.level if row.group else 0), []).append(row)
        has_scales = any(x.op == "~*~" and (x.est != 1 or not x.fixed) for x in rows)
        matrices, lists, shares = list[Section](), list[Section](), list[Section]()
        for panel in (*outline.panels(), Panel(0, 0, "")):
            own = [x for x in by_panel.get(panel[:2], ()) if has_scales or x.op != "~*~"]
            named = (
                Block(*(outline.at_level(panel.level, x) for x in each)) for each in outline.blocks
            )
            blocks = [block for block in named if block.factors and panel.group and not ci]
            matrices += map(panel.titled, block_sections(own, blocks))
            own_lists = summary.estimate_sections(
                without_blocks(own, blocks), outline.has_errors, level, ci
            )
            lists += map(panel.titled, own_lists)
            if explained is not None:
                shares += map(panel.titled, summary.r_squared_sections(panel.of(explained)))
        return [*self._overview(), *matrices, *lists, *shares]

    def summary(
        self, scale: str = "raw", *, ci: bool = False, level: float = 0.95, r_squared: bool = False
    ) -> str:
        """The fit, its doubts and its estimates as text.

        Args:
            scale: As in `estimates`.
            ci: Add confidence intervals, of coverage `level`. Defined parameters always have them.
                An exploratory block is then listed in full, and not as a matrix.
            r_squared: Add the share of each indicator's and outcome's variance that is explained.
        """
        return summary.as_text(self._sections(scale, ci, level, r_squared), self._outline.remarks)

    def diagram(
        self,
        scale: str = "auto",
        *,
        group: object = None,
        digits: int = 2,
        stars: bool = False,
        cutoff: float = 0.3,
    ) -> Diagram:
        """A path diagram with the estimates. Notebooks show it; `save` writes it.

        Args:
            scale: As in `estimates`. "auto" is "all", but "raw" if a factor's several loadings
                are all fixed, as in a growth curve.
            group: One group's label. By default each group has a panel.
            stars: Mark p-values below 0.05, 0.01 and 0.001.
            cutoff: Exploratory loadings are drawn if, standardised, they are at least this large.
                So is each item's largest. `plot_loadings` shows them all.
        """
        if stars:
            self._complete(in_full=True)
        outline = self._outline
        if stars and not outline.has_errors:
            raise OptionError("stars=True needs standard errors, and this fit has none.")
        scale = self._diagram_scale() if scale == "auto" else scale
        rows = (self.estimates if stars else self._point_estimates)(scale)
        rows = _with_levels(rows.assign(fixed=outline.fixed))
        is_weak = self._is_weak_loading(rows, cutoff)
        captions = [
            _SCALE_CAPTIONS[scale],
            f"Loadings below {cutoff:g} are not drawn" if is_weak.any() else "",
            STARS_CAPTION if stars else "",
            f"{UNDEFINED}: not defined for this solution" if rows.est.isna().any() else "",
        ]
        rows = rows[~is_weak]
        shown = [x for x in outline.panels() if group is None or x.group == self._group(group) + 1]
        panels = [
            drawn_panel(
                panel.title,
                outline.at_level(panel.level, outline.observed),
                outline.at_level(panel.level, outline.factors),
                panel.of(rows),
                digits,
                stars,
            )
            for panel in shown
        ]
        return Diagram(panels, list(filter(None, captions)))

    def _is_weak_loading(self, rows: "DataFrame", cutoff: float) -> Any:
        if not (isinstance(cutoff, float | int) and 0 <= cutoff <= 1):
            raise OptionError(f"cutoff must be between 0 and 1, not {cutoff!r}.")
        outline, is_explored = self._outline, rows.op == ""
        for factors, _ in outline.blocks:
            level = 1 + (factors[0] in outline.between)
            is_own = rows.lhs.isin(outline.at_level(level, factors)) & (rows.level == level)
            is_explored |= is_own & (rows.op == "=~")
        sizes = (
            self._point_estimates("all").est.abs().where(is_explored)
            if outline.blocks
            else rows.est.where(is_explored)
        )
        return (sizes < cutoff) & (
            sizes < sizes.groupby([rows.group, rows.level, rows.rhs]).transform("max")
        )

    def _diagram_scale(self) -> str:
        rows = _with_levels(self._point_estimates("raw").assign(fixed=self._outline.fixed))
        loadings = (
            rows[(rows.op == "=~") & (rows.est != 0)].groupby(["group", "level", "lhs"]).fixed
        )
        return "raw" if (loadings.all() & (loadings.size() > 1)).any() else "all"

    def write(
        self,
        path: str | os.PathLike[str],
        scale: str = "raw",
        *,
        level: float = 0.95,
        stars: bool = False,
        further: Mapping[str, "DataFrame"] | None = None,
    ) -> None:
        """Write a report: an Excel workbook (.xlsx), LaTeX tables (.tex) or a page (.html).

        Each has a table laid out for a journal, the fit, the warnings, all estimates with their
        intervals, R², and the model text, the call and the version. The page holds the diagram
        too, with `stars` if asked, and needs no other file.

        Args:
            further: More tables by their titles, such as `modification_indices()`.
        """
        path, further = Path(path), further or {}
        check_choice("the report's file type", suffix := path.suffix.lower(), REPORT_TYPES)
        if stars and suffix != ".html":
            raise OptionError("stars=True is for the diagram, which only an .html report has.")
        if not all(isinstance(x, str) and hasattr(own, "itertuples") for x, own in further.items()):
            raise OptionError("further= must map titles to DataFrames.")
        self._complete(in_full=True)
        outline, for_journal = self._outline, self._journal(level)
        with replacing(path) as draft:
            if suffix == ".xlsx":
                sheets = self._sheets(scale, level)
                sheets |= {f"{x} 2" if x in sheets else x: own for x, own in further.items()}
                write_workbook(sheets, draft, for_journal)
                return
            sections = [
                *self._sections(scale, True, level, True),
                *itertools.starmap(section_of, further.items()),
            ]
            contents = Contents(for_journal, sections, outline.remarks, self._record)
            if suffix == ".tex":
                text = as_latex(contents)
            else:
                is_drawn = len(outline.observed) + len(outline.factors) <= _MOST_DRAWN
                svg = self.diagram(stars=stars).svg if is_drawn else None
                text = as_page(contents, svg, self._exploratory_loadings() if is_drawn else {})
            draft.write_text(text, encoding="utf-8")

    def _exploratory_loadings(self) -> dict[str, "DataFrame"]:
        if not (outline := self._outline).blocks:
            return {}
        titles = {f"Standardised loadings [{x}]": x for x in outline.groups} or {
            "Standardised loadings": None
        }
        return {title: self.loadings("all", group=label) for title, label in titles.items()}

    def _journal(self, level: float) -> Journal:
        outline, standardised = self._outline, self.estimates("all", level=level)
        rows = _with_levels(self.estimates(level=level)).assign(
            fixed=outline.fixed,
            std=standardised.est,
            lower=standardised.ci_lower,
            upper=standardised.ci_upper,
        )
        lines = [
            line
            for panel in outline.panels()
            for line in journal_lines(
                panel.of(rows), outline.at_level(panel.level, outline.factors), panel.title
            )
        ]
        lines += journal_lines(rows[rows.group == 0], (), "")
        indices, test = {}, None
        with contextlib.suppress(SEMError):  # The overview says why a fit has none.
            indices = self.fit_indices()
            test = self.test()
        return Journal(lines, level, journal_note(self, indices, test))

    def _sheets(self, scale: str, level: float) -> dict[str, "DataFrame"]:
        lines = [
            (title, name, as_number(value))
            for title, rows, _ in self._overview()
            for name, value in rows
        ]
        lines += [("Remarks", remark, "") for remark in self._outline.remarks]
        indices = self.fit_indices()
        record = [(name, line) for name, text in self._record for line in text.splitlines()]
        return {
            "Estimates": self.estimates(scale, level=level),
            "Standardised": self.estimates("all", level=level),
            "R-square": self.r_squared(),
            "Fit": tables.frame(
                dict(zip(("section", "name", "value"), zip(*lines, strict=True), strict=True))
            ),
            "Fit indices": tables.frame({"name": list(indices), "value": list(indices.values())}),
            "Analysis": tables.frame(
                {"part": [x for x, _ in record], "text": [x for _, x in record]}
            ),
        }

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.as_html(self._sections("raw", False, 0.95, False), self._outline.remarks)
