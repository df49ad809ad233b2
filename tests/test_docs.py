"""Runs the manual: each `python` block, and each `hivjax` line of a `console` block, in order."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=name_of)
def test_examples_run(page, cli, tmp_path, monkeypatch, request):
    text, names = page.read_text(), {}
    monkeypatch.chdir(shutil.copytree(ROOT / "docs" / "examples", tmp_path / "examples"))
    for folder, fixture in (("runs/national", "uganda"), ("runs/malawi", "malawi")):
        if any(folder in code for _, code in BLOCK.findall(text)):
            shutil.copytree(request.getfixturevalue(fixture), folder)
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, name_of(page), "exec"), names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            finished = cli(*arguments)
            assert (program, finished.code) == ("hivjax", 0), f"{line}\n{finished.err}"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if heading:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert heading in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("boarding_school.py", "own-model.md"),
        ("two_programmes.py", "own-model.md"),
        ("vaccine_cascade.py", "tutorials/gradients.md"),
    ],
)
def test_a_page_shows_its_example_file_as_it_is(name, page):
    example = (ROOT / "docs" / "examples" / name).read_text()
    assert example in (ROOT / "docs" / page).read_text()
