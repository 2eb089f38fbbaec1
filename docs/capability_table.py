"""`python docs/capability_table.py` writes the tables of capabilities.md from the library's own."""

from pathlib import Path

from torchsem._observation.base import ObservationModel
from torchsem._observation.capabilities import OPERATIONS, Trait
from torchsem._observation.kinds import special_kinds

PAGE = Path(__file__).with_name("capabilities.md")
_START = "<!-- docs/capability_table.py writes the rest of this page. -->\n"


def _row(cells: list[str]) -> str:
    return "| " + " | ".join(cells) + " |"


def tables() -> str:
    kinds = [ObservationModel, *special_kinds()]
    number = {trait: k for k, trait in enumerate(Trait, 1)}
    lines = [
        _row(["", *(kind.title.capitalize() for kind in kinds)]),
        "|---" * (len(kinds) + 1) + "|",
    ]
    for operation in OPERATIONS:
        cells = []
        for kind in kinds:
            unmet = [number[need.trait] for need in operation.needs if need.trait in kind.lacks]
            cells.append(f"No ({unmet[0]})" if unmet else "Yes")
        lines.append(_row([operation.name, *cells]))
    lines += ["", "The numbers say what is missing. The operation needs that:", ""]
    lines += [f"{k}. {trait.value[0].upper()}{trait.value[1:]}." for trait, k in number.items()]
    return "\n".join(lines) + "\n"


def page() -> str:
    return PAGE.read_text(encoding="utf-8").split(_START)[0] + _START + "\n" + tables()


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
