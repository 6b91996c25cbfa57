"""Markdown tables, printed a row at a time."""

from typing import Any

from torch import Tensor


def heading(title: str | None, *columns: Any) -> None:
    if title:
        print(f"\n### {title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: Any) -> None:
    print("|", " | ".join(map(_text, cells)), "|", flush=True)


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    return f"{cell:.2f}" if isinstance(cell, float | Tensor) else str(cell)
