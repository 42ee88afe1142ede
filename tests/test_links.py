"""Every relative link in the Markdown files leads to a file, and every anchor to a heading."""

import re
from collections import Counter
from itertools import pairwise
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt

from tests.resources import ROOT

PAGES = [*ROOT.glob("*.md"), *(page for top in ROOT.glob("[!.]*/") for page in top.rglob("*.md"))]


def parse(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def targets(page):
    for token in parse(page):
        for child in token.children or ():
            if child.type in ("link_open", "image"):
                yield child.attrGet("href") or child.attrGet("src")


def anchors(page):
    """As GitHub makes them: lower case, no punctuation, a hyphen for a space, repeats numbered."""
    tokens, seen = parse(page), Counter()
    for opening, heading in pairwise(tokens):
        if opening.type == "heading_open":
            text = "".join(child.content for child in heading.children)
            slug = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
            yield f"{slug}-{seen[slug]}" if seen[slug] else slug
            seen[slug] += 1


def broken(page):
    for target in targets(page):
        url = urlsplit(target)
        if url.scheme or url.netloc:
            continue
        path = page.parent / unquote(url.path) if url.path else page
        if not path.exists() or (url.fragment and unquote(url.fragment) not in anchors(path)):
            yield target


def test_every_link_resolves():
    assert ROOT / "protocols" / "README.md" in PAGES
    found = [f"{page.relative_to(ROOT)}: {target}" for page in PAGES for target in broken(page)]
    assert not found, "\n".join(found)


def test_a_missing_file_or_heading_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `a.b` (c)\n\n```\n# Comment\n[code](no.md)\n```\n\n"
        "| Links |\n|---|\n| [good](page.md#the-ab-c) [bad](#comment) ![bad](no.png) |\n"
    )
    assert list(broken(page)) == ["#comment", "no.png"]
