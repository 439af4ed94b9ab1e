"""A table for people to read, in a terminal, a notebook, Markdown or the report."""

import sys
from collections.abc import Iterable
from html import escape


class Table:
    """Cells are kept as text. The first `labels` columns hold words, and the others numbers."""

    def __init__(
        self, title: str, header: Iterable[str], rows: Iterable[Iterable[object]], labels: int = 1
    ) -> None:
        self.title, self.header, self.labels = title, list(header), labels
        self.rows = [[str(cell) for cell in row] for row in rows]

    def print(self) -> None:
        """Labels wrap between words if they must. Numbers are never split."""
        from rich import console, table

        grid = table.Table(box=None, padding=(0, 1, 0, 0))
        for n, name in enumerate(self.header):
            words = " ".join([name, *(row[n] for row in self.rows)]).split()
            width = max(map(len, words), default=0)
            grid.add_column(name, justify="left" if n < self.labels else "right", min_width=width)
        for row in self.rows:
            grid.add_row(*row)
        # Asset names are text, never markup.
        out = console.Console(width=None if sys.stdout.isatty() else 200, markup=False, emoji=False)
        out.print(self.title, grid, "", sep="\n", crop=False, highlight=False)

    def text(self) -> str:
        """Plain lines that never wrap, with a rule below the header."""
        from rich.cells import cell_len

        lines = [self.header, *self.rows]
        widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

        def padded(n: int, cell: str) -> str:
            gap = " " * (widths[n] - cell_len(cell))
            return cell + gap if n < self.labels else gap + cell

        head, *body = ("  ".join(map(padded, range(len(line)), line)).rstrip() for line in lines)
        return "\n".join([self.title, head, "-" * cell_len(head), *body])

    def html(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            sides = ["left"] * self.labels + ["right"] * (len(cells) - self.labels)
            return "".join(
                f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )

        head = f"<caption>{escape(self.title)}</caption><thead><tr>{line('th', self.header)}</tr>"
        body = "".join(f"<tr>{line('td', row)}</tr>" for row in self.rows)
        return f"<table>{head}</thead><tbody>{body}</tbody></table>"

    def markdown(self) -> str:
        """Without the title."""
        rule = ["---"] * self.labels + ["--:"] * (len(self.header) - self.labels)
        return "\n".join(f"| {' | '.join(row)} |" for row in (self.header, rule, *self.rows))
