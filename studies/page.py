"""`Page`: one self-contained HTML report, in which all given text stays text."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from ..support.files import write_text

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d232a; background: #fff; max-width: 1150px;
       margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccd; }
nav a { margin-right: 1.2rem; white-space: nowrap; }
.table { overflow: auto; max-height: 48rem; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; }
th, td { padding: .2rem .7rem; text-align: left; border-bottom: 1px solid #e4e6ea; }
th { position: sticky; top: 0; background: #f3f5f8; }
.number { text-align: right; white-space: nowrap; }
tr.bad td { background: #fde8e6; }
figure { margin: 1.2rem 0; } img { max-width: 100%; } figcaption { color: #556; }
"""


def is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "").rstrip("%"))
    except ValueError:
        return cell in ("", "-")
    return True


def numeric_columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[bool]:
    return [all(is_number(row[k]) for row in rows) for k in range(len(header))]


class Page:
    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []
        self._links: list[str] = []

    def section(self, title: str) -> None:
        anchor = f"s{len(self._links)}"
        self._links.append(f'<a href="#{anchor}">{escape(title)}</a>')
        self._parts.append(f'<h2 id="{anchor}">{escape(title)}</h2>')

    def heading(self, title: str) -> None:
        self._parts.append(f"<h3>{escape(title)}</h3>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(
        self, header: Sequence[str], rows: Sequence[Sequence[str]], bad: Iterable[int] = ()
    ) -> None:
        """`bad` lists the rows to mark."""
        styles = [' class="number"' * flag for flag in numeric_columns(header, rows)]
        marked = set(bad)

        def line(tag: str, cells: Sequence[str], flagged: bool = False) -> str:
            inner = "".join(
                f"<{tag}{s}>{escape(c)}</{tag}>" for s, c in zip(styles, cells, strict=True)
            )
            return ('<tr class="bad">' if flagged else "<tr>") + inner + "</tr>"

        body = "\n".join(line("td", row, k in marked) for k, row in enumerate(rows))
        self._parts.append(
            f'<div class="table"><table>\n{line("th", header)}\n{body}\n</table></div>'
        )

    def figure(self, png: Path, caption: str) -> None:
        data, text = base64.b64encode(png.read_bytes()).decode(), escape(caption)
        image = f'<img alt="{text}" src="data:image/png;base64,{data}">'
        self._parts.append(f"<figure>{image}<figcaption>{text}</figcaption></figure>")

    def save(self, path: Path) -> None:
        head = (
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{self._title}</title>\n<style>{_STYLE}</style>\n<h1>{self._title}</h1>"
        )
        links = f"<nav>{' '.join(self._links)}</nav>"
        write_text(path, "\n".join([head, links, *self._parts, "</html>\n"]))
