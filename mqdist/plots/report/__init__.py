"""One self-contained HTML page about a run.

Start at `page`, which fills `page.html`. Its words and tables come from `findings` and `health`,
and its pictures from `figures`; these read without a script. `page.js` adds the search, the large
maps and sorting, from the data that `explorer` packs.
"""

from mqdist.plots.report.page import report_page

__all__ = ["report_page"]
