"""A table for people to read, in a terminal, in Markdown or in the report."""

import sys
from collections.abc import Iterable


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

    def markdown(self) -> str:
        """Without the title."""
        rule = ["---"] * self.labels + ["--:"] * (len(self.header) - self.labels)
        return "\n".join(f"| {' | '.join(row)} |" for row in (self.header, rule, *self.rows))
