"""`FitIndices`: the dict that `fit_indices()` returns, which displays itself as a table."""

import math
import sys
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from torchsem._inference.hypotheses.p_values import p_value_text
from torchsem._results.reports.summary import Section, as_html, as_text
from torchsem._results.reports.text import escaped, fixed, names_p_values

_VERSIONS = {"": "plain", "_scaled": "_scaled", "_robust": "_robust"}  # key's suffix: heading


def _cell(name: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return p_value_text(value) if names_p_values(name) else fixed(value)


class FitIndices(dict[str, float]):
    """A dict of fit indices by name, such as `indices["cfi_robust"]`.

    It prints as a table with a row for each index and a column for each version of it. A key is the
    row's name followed by the column's suffix. Indices that are NaN are listed below the table.
    """

    def __init__(self, indices: Mapping[str, float]) -> None:
        super().__init__(indices)
        if yaml := sys.modules.get("yaml"):  # It would not write a subclass of dict as a mapping.
            for dumper in (yaml.Dumper, yaml.SafeDumper):
                dumper.add_representer(FitIndices, dumper.represent_dict)

    def _table(self) -> tuple[Section, str]:
        """The table of the indices that the fit has, and a sentence that names the others."""
        cells: dict[str, dict[str, str]] = {}
        unavailable = []
        for key, value in self.items():
            if isinstance(value, float) and math.isnan(value):
                unavailable.append(str(key))
                continue
            suffix = max((suffix for suffix in _VERSIONS if str(key).endswith(suffix)), key=len)
            name = str(key).removesuffix(suffix)
            cells.setdefault(name, {})[suffix] = _cell(name, value)
        suffixes = [suffix for suffix in _VERSIONS if any(suffix in row for row in cells.values())]
        rows = [
            (name, *(row.get(suffix, "") for suffix in suffixes)) for name, row in cells.items()
        ]
        section = Section("Fit indices", rows, tuple(_VERSIONS[suffix] for suffix in suffixes))
        return section, f"Not available (NaN): {', '.join(unavailable)}." if unavailable else ""

    def __repr__(self) -> str:
        section, remark = self._table()
        return as_text([section], [remark] if remark else [])

    def _repr_html_(self) -> str:
        section, remark = self._table()
        return as_html([section], []) + (f"<p>{escaped(remark)}</p>" if remark else "")

    def __reduce__(self) -> tuple[Any, ...]:
        # Indices are often put in a checkpoint, and `torch.load` refuses classes that it does not
        # know. It does know this one.
        return OrderedDict, (), None, None, iter(self.items())
