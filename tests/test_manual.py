"""What the site's builder does not check by itself."""

from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[1]
SETTINGS = yaml.safe_load((ROOT / "mkdocs.yml").read_text())


def pages(entry):
    if isinstance(entry, str):
        return [entry]
    return [
        p for part in (entry.values() if isinstance(entry, dict) else entry) for p in pages(part)
    ]


def test_every_page_is_in_the_navigation():
    written = [page.relative_to(ROOT / "docs").as_posix() for page in ROOT.glob("docs/**/*.md")]
    assert sorted(pages(SETTINGS["nav"])) == sorted(written)


def built(text):
    pytest.importorskip("latex2mathml", reason='the manual needs: pip install ".[docs]"')
    import markdown

    chosen = {}
    for entry in SETTINGS["markdown_extensions"]:
        chosen |= entry if isinstance(entry, dict) else {entry: {}}
    return markdown.markdown(text, extensions=list(chosen), extension_configs=chosen)


def test_equations_are_typeset_and_dollars_and_code_are_not():
    page = built(
        "$`a_i < b_j`$ costs $5 or `$6`.\n\n```math\n\\sigma^2\n```\n\n```sh\n$ ls $`x`$\n```"
    )
    assert page.count("<math") == 2 and page.count("<msub>") == 2 and 'display="block"' in page
    assert "costs $5 or <code>$6</code>" in page


def test_an_unknown_command_stops_the_build():
    with pytest.raises(ValueError, match="sigmaa cannot be typeset"):
        built(r"$`\sigmaa`$")
