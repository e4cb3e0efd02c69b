"""`Outputs`: each table and figure goes to its files and to the pages that show it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ..simulation.plotting import save_figure
from ..support.files import write_text
from .page import Page, numeric_columns

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "\n": " ", "\r": " ",
}  # fmt: skip


def latex_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A tabular that needs no package."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in cells) + r" \\"

    columns = "".join("r" if numeric else "l" for numeric in numeric_columns(header, rows))
    parts = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\hline",
        line(header),
        r"\hline",
        *map(line, rows),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(parts) + "\n"


class Outputs:
    def __init__(self, folder: Path, *pages: Page) -> None:
        self.folder, self.pages = folder, pages

    def heading(self, title: str) -> None:
        for page in self.pages:
            page.heading(title)

    def text(self, text: str) -> None:
        for page in self.pages:
            page.text(text)

    def table(
        self,
        name: str,
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        bad: Iterable[int] = (),
    ) -> None:
        write_text(self.folder / "tables" / f"{name}.tex", latex_table(header, rows))
        marked = list(bad)
        for page in self.pages:
            page.table(header, rows, marked)

    def figure(self, name: str, figure: Any, caption: str) -> None:
        """Save a figure as PNG and PDF, and add it to the pages.

        If `figure` is None, any files that an earlier version of the study left are removed.
        """
        png, pdf = (self.folder / "figures" / f"{name}.{ending}" for ending in ("png", "pdf"))
        if figure is None:
            png.unlink(missing_ok=True)
            pdf.unlink(missing_ok=True)
            return
        save_figure(figure, png)
        figure.set_layout_engine("none")  # laying it out is the slow part, and once is enough
        save_figure(figure, pdf)
        for page in self.pages:
            page.figure(png, caption)
