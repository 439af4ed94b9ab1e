"""The tutorial runs as it is written, and prints what it shows."""

import re
from pathlib import Path

import pytest

from docs.follow import followed

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"
DECIMAL = re.compile(r"-?\d+\.\d+")


def words(page):
    return DECIMAL.sub(" number ", page).split()


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = TUTORIAL.read_text(encoding="utf-8")
    found = followed(page)
    assert words(found) == words(page)
    for printed, shown in zip(DECIMAL.findall(found), DECIMAL.findall(page), strict=True):
        last_digit = 10.0 ** -len(shown.split(".")[1])  # may round otherwise on another processor
        assert float(printed) == pytest.approx(float(shown), abs=1.5 * last_digit)
    assert all(Path(name).is_file() for name in re.findall(r"\(pictures/(.+?)\)", page))
    assert "SP500" in Path("report.html").read_text(encoding="utf-8")


def test_an_outdated_output_is_replaced():
    page = "```python\nx = 2\n```\n\n```python\nprint(x + 1)\n```\n\n```text\n{}\n```\n"
    assert followed(page.format(4)) == page.format(3)
