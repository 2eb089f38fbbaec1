"""`python docs/capability_table.py` writes the tables of capabilities.md from the library's own."""

from pathlib import Path

from torchsem._observation.base import ObservationModel
from torchsem._observation.capabilities import OPERATIONS, Trait
from torchsem._observation.kinds import special_kinds

PAGE = Path(__file__).with_name("capabilities.md")
_START = "<!-- docs/capability_table.py writes the rest of this page. -->\n"


def _row(cells: list[str]) -> str:
    return "| " + " | ".join(cells) + " |"


def _table(kinds: list[type[ObservationModel]], number: dict[Trait, int]) -> list[str]:
    titles = (kind.title[0].upper() + kind.title[1:] for kind in kinds)
    lines = [_row(["", *titles]), "|---" * (len(kinds) + 1) + "|"]
    for operation in OPERATIONS:
        cells = []
        for kind in kinds:
            unmet = [number[need.trait] for need in operation.needs if need.trait in kind.lacks]
            cells.append(f"No ({unmet[0]})" if unmet else "Yes")
        lines.append(_row([operation.name, *cells]))
    return lines


def tables() -> str:
    kinds = [ObservationModel, *special_kinds()]
    by_likelihood = [kind for kind in kinds if Trait.SAMPLE_MOMENTS in kind.lacks]
    number = {trait: k for k, trait in enumerate(Trait, 1)}
    lines = ["## Models of a covariance matrix", ""]
    lines += _table([kind for kind in kinds if kind not in by_likelihood], number)
    lines += ["", "## Models that only a likelihood can fit", "", *_table(by_likelihood, number)]
    lines += ["", "## Reasons"]
    lines += ["", "The numbers say what is missing. The operation needs that:", ""]
    lines += [f"{k}. {trait.value[0].upper()}{trait.value[1:]}." for trait, k in number.items()]
    return "\n".join(lines) + "\n"


def page() -> str:
    return PAGE.read_text(encoding="utf-8").split(_START)[0] + _START + "\n" + tables()


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
