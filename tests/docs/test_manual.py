"""The manual's code prints what it shows, its examples draw, and it covers the public names."""

import doctest
import importlib
import pathlib
import re
import warnings

import pytest
from PIL import Image

import splitting as sp

ROOT = pathlib.Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted(p.stem for p in (ROOT / "docs/examples").glob("[!_]*.py") if p.stem != "redraw")


def blocks_of(page):
    """Return each `python` block of a page, with the `text` block that follows it, or "".

    Blocks marked `py` need a GPU, MPI or another library.
    """
    pattern = r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda p: p.name)
def test_the_code_on_a_page_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    # In what a page shows, "..." stands for any text, such as a time.
    leeway = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for number, (code, shown) in enumerate(blocks_of(page), 1):
        place = f"{page.name}, block {number}"
        exec(compile(code, place, "exec"), names)
        printed = capsys.readouterr().out
        if shown:
            agree = doctest.OutputChecker().check_output(shown, printed, leeway)
            assert agree, f"{place} shows\n{shown}but prints\n{printed}"


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_draws_its_picture(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/examples")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.UncertifiedWarning)  # Nonconvex examples say so.
        importlib.import_module(name).main(small=True, out=tmp_path / "picture.png")
    with Image.open(tmp_path / "picture.png") as picture:
        assert len(picture.getcolors(2**24)) > 8
    assert (ROOT / f"docs/examples/pictures/{name}.png").stat().st_size < 200_000
    assert f"examples/{name}.py" in (ROOT / "docs/gallery.md").read_text(encoding="utf-8")


def test_every_public_name_is_in_the_manual_and_has_a_docstring():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in sp.__all__ if not re.search(rf"[`.]{name}\b", text)] == []
    assert [name for name in sp.__all__ if not getattr(sp, name).__doc__] == []


def test_steps_stay_level_on_finer_meshes_only_in_the_h1_inner_product(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/examples")
    coarse, fine = map(importlib.import_module("finite_elements").solutions, (3, 5))
    assert all(result.converged for result in (*coarse, *fine))
    assert fine[0].iterations <= 1.3 * coarse[0].iterations
    assert fine[1].iterations >= 3 * coarse[1].iterations
    assert abs(fine[0].x - fine[1].x).max() < 1e-3 * abs(fine[0].x).max()
