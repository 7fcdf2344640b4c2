"""The code in the README and the manual runs, each page as one script."""

import re

import pytest
import torch
from matplotlib import pyplot

from tests.integration.two_processes import SINGLE_PROCESS
from tests.manual import BLOCK, DISTRIBUTIONS, FRAMEWORKS, ROOT, run_page

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page != FRAMEWORKS and BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in SINGLE_PROCESS.items():
        monkeypatch.setenv(name, value)
    run_page(page, "A variational autoencoder" if page == DISTRIBUTIONS else None)
    pyplot.close("all")


@pytest.mark.parametrize("solver", [None, "SemiRiemCG", "SemiRiemNewton"])
def test_the_readmes_loop_converges_with_each_optimizer(solver):
    loop, change = BLOCK.findall((ROOT / "README.md").read_text("utf-8"))
    if solver:
        line = re.search(rf"sr\.{solver}\S+", change)[0]
        loop, count = re.subn(r"sr\.SemiRiemSGD.*", line, loop)
        assert count == 1
    torch.manual_seed(0)
    exec(loop, names := {})
    assert names["loss"] < 0.001


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md", "CHANGELOG.md"])
def test_links_outside_the_manual_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", (ROOT / page).read_text("utf-8"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []
