"""Running the `python` blocks of the manual."""

import pathlib
import re

ROOT = pathlib.Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# Its recipes need the `frameworks` extra, so tests/frameworks runs them.
FRAMEWORKS = ROOT / "docs" / "frameworks.md"
# Of this page, the section "Pyro" alone needs it.
DISTRIBUTIONS = ROOT / "docs" / "distributions.md"


def run_page(page, section=None):
    """Run a page as one script, or only its opening and one section. Returns what it defined."""
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    assert section is None or f"\n## {section}\n" in text
    for block in BLOCK.finditer(text):
        headings = re.findall(r"^## (.*)", text[: block.start()], re.MULTILINE)
        if section is None or headings[-1:] in ([], [section]):
            # Blank lines in front make a traceback give the line of the page.
            padding = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(padding + block[1], str(page), "exec"), namespace)
    return namespace
