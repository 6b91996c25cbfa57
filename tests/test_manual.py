"""Every example of the manual, and every notebook, runs; the site builds, and is complete."""

import importlib
import os
import re
from pathlib import Path

import nbclient
import nbformat
import pytest
from jupyter_client import KernelManager
from mkdocs.commands.build import build
from mkdocs.config import load_config

import pictures

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "page",
    [page for page in pictures.PAGES if "```python" in page.read_text("utf-8")],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_examples_run_and_give_the_pictures(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, figure in pictures.figures(page):
        assert figure.axes and (ROOT / "docs" / "pictures" / f"{name}.jpg").exists()


@pytest.mark.parametrize(
    "page",
    [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_links_lead_somewhere_in_the_repository(page):
    links = re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8"))
    for file, anchor in links:
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


def public_names(path):
    module = importlib.import_module(path)
    for name in module.__all__:
        yield path, name
        if isinstance(getattr(module, name), type(module)):
            yield from public_names(f"{path}.{name}")


def test_the_site_builds_with_every_name_and_needs_no_network(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    build(load_config("mkdocs.yml", strict=True, site_dir=str(tmp_path)))  # a warning aborts it
    pages = {page: page.read_text("utf-8") for page in tmp_path.glob("**/*.html")}
    for root in ("torchtv", "torchtv.tasks.irregular", "unrolled"):
        for module, name in public_names(root):
            text = pages[tmp_path / "reference" / f"{module}.html"]
            assert re.search(rf"<h2[^>]*>\s*(<[^>]*>\s*)*{name}\b", text), f"{module}.{name}"
    assert not any(
        re.search(r'(src|<link[^>]*href)="(https?:)?//', text) for text in pages.values()
    )
    for script in re.findall(r'<script src="([^"]*)"', pages[tmp_path / "index.html"]):
        assert (tmp_path / script).exists(), script
    assert "Point spread function" in (tmp_path / "search/search_index.js").read_text("utf-8")
    assert "<math" in pages[tmp_path / "total-variation.html"]
    sizes = [file.stat().st_size for file in (tmp_path / "pictures").iterdir()]
    assert len(sizes) >= 15 and sum(sizes) < 5e6


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One process for all the notebooks, since loading torch takes longer than most of them."""
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    manager = KernelManager(client_class="jupyter_client.asynchronous.AsyncKernelClient")
    folder = str(tmp_path_factory.mktemp("notebooks"))
    manager.start_kernel(
        cwd=folder, env=environment | {"OMP_NUM_THREADS": "1", "TRAINING_STEPS": "1"}
    )
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))  # no name of the last is left
    client = nbclient.NotebookClient(notebook, km=kernel, timeout=300)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
