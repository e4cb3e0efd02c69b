"""A result as HTML, which is how a notebook shows it."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterable
from typing import Any

import numpy as np

from .budgets import BudgetUse

#: A longer array is shown by its first and last entries, to keep its row short.
_MOST_ENTRIES = 12
#: The resolution of the picture, at which three panels fit the width of a notebook's cell.
_DOTS_PER_INCH = 80
#: These classes keep MathJax from reading the text between two dollar signs as mathematics.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
_CELL = 'style="text-align: left; vertical-align: top"'

#: A label, and the text beside it.
Row = tuple[str, str]


def numbers(values: Any, digits: int = 7) -> str:
    return np.array2string(
        np.asarray(values, dtype=float),
        threshold=_MOST_ENTRIES,
        separator=", ",
        formatter={"float_kind": lambda value: f"{value:.{digits}g}"},
    )


def budget_row(name: str, use: BudgetUse) -> Row:
    text = f"spent {numbers(use.spent)}, limit {numbers(use.limit)}"
    if not np.isnan(use.shadow_price).all():
        text += f", shadow price {numbers(use.shadow_price)}"
    return f"budget {name}", text


def page(title: str, rows: Iterable[Row], figure: Any) -> str:
    """A title, a table and a figure. All text is escaped, and the picture is held inline."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH)
    cells = "".join(
        f"<tr><th {_CELL}>{html.escape(label)}</th><td {_CELL}>{html.escape(text)}</td></tr>"
        for label, text in rows
    )
    return (
        f'<div class="{_NO_MATHEMATICS}"><p><strong>{html.escape(title)}</strong></p>'
        f"<table>{cells}</table>"
        '<img alt="The controls, states and budgets over time" style="max-width: 100%" '
        f'src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"></div>'
    )
