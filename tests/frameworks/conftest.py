"""Tests against the real frameworks, which `make test-frameworks` installs and runs."""

import contextlib
import types
import warnings

import pytest

from tests.manual import FRAMEWORKS, run_page


@contextlib.contextmanager
def no_stray_rows():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(ManifoldEmbedding|ManifoldParameter)")
        yield


@pytest.fixture(scope="module")
def recipe(request, tmp_path_factory):
    """What the manual's section named by the module's `SECTION` defines, once it has run."""
    with contextlib.chdir(tmp_path_factory.mktemp("recipe")):
        with no_stray_rows():
            names = run_page(FRAMEWORKS, request.module.SECTION)
        yield types.SimpleNamespace(**names)


@pytest.fixture(autouse=True)
def _no_stray_rows():
    with no_stray_rows():
        yield
