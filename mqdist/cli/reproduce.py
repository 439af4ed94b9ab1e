"""`mqdist reproduce`: the synthetic experiments of the paper's Appendix A."""

import argparse
from pathlib import Path

from mqdist.schema.errors import InputError, optional
from mqdist.schema.table import Table

MIN_DAYS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "experiments",
        nargs="*",
        metavar="EXPERIMENT",
        help="hawkes-low, hawkes-high, garch, qhawkes-low, qhawkes-high, qgarch-low, qgarch-high, "
        "garch-2d or qgarch-2d (default: all)",
    )
    add(
        "--output",
        type=Path,
        default=Path("reproduction"),
        metavar="FOLDER",
        help="for report.md and the figures (default: %(default)s)",
    )
    add("--days", type=int, default=2500, help="days in each simulation (default: %(default)s)")
    add("--runs", type=int, default=5, help="simulations of each experiment (default: %(default)s)")
    add("--seed", type=int, default=0, help="of the simulations (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    from mqdist.cli.terminal import log
    from mqdist.plots.reproduce import figure
    from mqdist.reproduce import report
    from mqdist.reproduce.experiments import EXPERIMENTS
    from mqdist.reproduce.recovery import repeat

    for name in args.experiments:
        if name not in EXPERIMENTS:
            raise InputError(
                f"No experiment is named {name!r}. Choose from {', '.join(EXPERIMENTS)}."
            )
    for option, least in {"days": MIN_DAYS, "runs": 1, "seed": 0}.items():
        if getattr(args, option) < least:
            raise InputError(f"--{option} must be at least {least}.")

    page = _Page(args.output / "report.md")
    page.say(
        f"Medians over {args.runs} run(s) of {args.days:,} days, from seed {args.seed}. "
        "An error is the Euclidean distance from the true kernel, over its length. Kernels count "
        "as recovered if no error exceeds "
        f"{report.RECOVERED:.0%}. Figures show the first run."
    )
    try:
        drawn = bool(optional("matplotlib.figure", "plot"))
    except InputError as error:
        drawn = False
        page.say(f"The figures are left out. {error}")

    results = {}
    for name in dict.fromkeys(args.experiments or EXPERIMENTS):
        log.info("Running %s", name)
        runs = results[name] = repeat(EXPERIMENTS[name], args.days, args.runs, args.seed)
        for table in report.tables(runs):
            page.show(table)
        page.say("\n".join(f"- {finding}" for finding in report.findings(runs)))
        if drawn:
            figure(runs[0]).savefig(args.output / f"{name}.png", dpi=130)
            page.write(f"![{EXPERIMENTS[name].title}]({name}.png)")
    page.show(report.summary(results))
    print(f"Saved in {args.output}")
    return 0


class _Page:
    """Prints to the terminal, and keeps the same as Markdown."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.parts: list[str] = []
        self.write("# The experiments of Appendix A")

    def write(self, markdown: str) -> None:
        self.parts.append(markdown)
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.write_text("\n\n".join(self.parts) + "\n", encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"Cannot write {self.path}: {error}. Choose another --output."
            ) from None

    def say(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        self.write(text)

    def show(self, table: Table) -> None:
        table.print()
        self.write(f"## {table.title}\n\n{table.markdown()}")
