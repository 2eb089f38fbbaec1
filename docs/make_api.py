"""Writes api.md from the public names' signatures and docstrings."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path

MODULES = ("", ".lavaan", ".mdsem", ".datasets", ".io", ".studies", ".lightning")
TARGET = Path(__file__).with_name("api.md")


def _signature(function: object) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return str(inspect.Signature(bare)).replace("'", '"')


def _text(thing: object) -> str:
    """The docstring without its example, with its sections as lists."""
    text = inspect.cleandoc(thing.__doc__ or "").split(">>>")[0].strip()
    head, *sections = re.split(r"^(Args|Attributes|Returns|Raises):\n", text, flags=re.MULTILINE)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        body = re.sub(r"^    ([\w, ]+): ", r"- `\1`: ", body, flags=re.MULTILINE)
        head += f"{title}:\n\n" + re.sub(
            r"^    (    )?", lambda m: "  " * bool(m[1]), body, flags=re.MULTILINE
        )
    return head


def _members(kind: type) -> Iterator[str]:
    for base in (base for base in kind.__mro__ if base.__module__.startswith("torchsem")):
        for name, member in vars(base).items():
            member = getattr(member, "__func__", member)
            described = isinstance(member, property) or inspect.isfunction(member)
            if described and member.__doc__ and not name.startswith("_"):
                call = "" if isinstance(member, property) else _signature(member)
                yield f"**`.{name}{call}`**\n\n{_text(member)}"


def render() -> str:
    parts = ["# API reference"]
    for module in (importlib.import_module(f"torchsem{suffix}") for suffix in MODULES):
        parts.append(f"## {module.__name__}")
        errors = []
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.ismodule(thing):
                continue
            if isinstance(thing, str):
                parts.append(f"### `{name}`\n\nA string.")
            elif inspect.isclass(thing) and issubclass(thing, Exception):
                errors.append(f"| `{name}` | `{thing.__base__.__name__}` | {_text(thing)} |")
            else:
                returned = inspect.isclass(thing) and (
                    hasattr(thing, "__dataclass_fields__") or name == "Diagram"
                )
                parts.append(
                    f"### `{name}{'' if returned else _signature(thing)}`\n\n{_text(thing)}"
                )
                parts += _members(thing) if inspect.isclass(thing) else []
        if errors:
            parts.append(
                "\n".join(
                    [
                        "### Errors and warnings\n",
                        "| Class | Base | Meaning |",
                        "|---|---|---|",
                        *errors,
                    ]
                )
            )
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    TARGET.write_text(render(), encoding="utf-8")
