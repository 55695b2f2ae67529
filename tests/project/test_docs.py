"""The manual's examples run and print what it shows, and its links lead somewhere.

A page's ```python blocks run top to bottom in one namespace, in a folder with only data/ and examples/. A
```text block after one is its output. ```py marks a fragment.
"""

import re
import shutil
import sys
import textwrap
from itertools import pairwise
from pathlib import Path
from types import ModuleType

import pytest

CHECKOUT = Path(__file__).parents[2]
PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/**/*.md")), CHECKOUT / "data" / "README.md"]
FENCED = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def page_name(page):
    return page.relative_to(CHECKOUT).as_posix()


def examples(page):
    """Each block to run, padded so that a traceback gives the page's own line numbers, and its output."""
    text = page.read_text("utf-8")
    return [
        (
            "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2]),
            after[2] if after and after[1] == "text" else "",
        )
        for block, after in pairwise([*FENCED.finditer(text), None])
        if block[1] == "python"
    ]


def as_shown(printed, shown):
    """Another processor may round a decimal the other way, and its search may take other steps."""
    ours, theirs = (
        re.findall(r"-?\d+\.\d+|\w+|\S", re.sub(r"evaluations \d+", "", text)) for text in (printed, shown)
    )

    def agree(one, other):
        if not all(re.fullmatch(r"-?\d+\.\d+", word) for word in (one, other)):
            return one == other
        return float(one) == pytest.approx(float(other), rel=1e-4, abs=1.5 * 0.1 ** len(other.split(".")[1]))

    return len(ours) == len(theirs) and all(map(agree, ours, theirs))


def test_a_wrong_output_is_noticed():
    assert as_shown("Oak  1.24 converged", "Oak 1.25 converged")
    for wrong in ("Oak 1.27 converged", "Oak 1.25 failed", "Oak 1.25", "Oak -1.25 converged"):
        assert not as_shown(wrong, "Oak 1.25 converged")


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=page_name)
@pytest.mark.slow
def test_examples_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    for folder in ("data", "examples"):
        shutil.copytree(CHECKOUT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    namespace = ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, namespace.__name__, namespace)
    for example, shown in examples(page):
        exec(compile(example, str(page), "exec"), vars(namespace))
        printed = capsys.readouterr().out
        assert as_shown(printed, shown), f"It printed:\n{printed}"


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", FENCED.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", page.read_text("utf-8")))
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
