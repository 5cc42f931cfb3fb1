"""The examples in the manual run, and what it points at exists."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from docs import make_api
from dslam.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("*/README.md"))]
PAGES = [page for page in dict.fromkeys(PAGES) if not page.parent.name.startswith(".")]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.M | re.S)
NAMED_FILE = re.compile(r"(?<![\w/.~$-])((?:dslam|docs|experiments|fitting|models|tests|\.ci)/[\w./*-]*[\w/*])")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def blocks(text):
    """(language, line before the code, code) of each fenced block."""
    for found in BLOCK.finditer(text):
        indent, language, code = found.groups()
        yield language, text.count("\n", 0, found.start()) + 1, re.sub(f"(?m)^{indent}", "", code)


def run_shell(code):
    """Plain `dslam` lines run in this process, which saves imports and compilations. `make` lines are a dry run."""
    lines = [line for line in code.replace("\\\n", " ").splitlines() if line.strip() and line.strip()[0] != "#"]
    if not all(re.fullmatch(r"(dslam|make) [^|&;<>$*`~#]*(#.*)?", line) for line in lines):
        assert not re.search(r"\b(pip|make|curl|wget|git|pytest)\s|\.ci/", code), "this cannot be run: fence it as text"
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        subprocess.run(["bash", "-euo", "pipefail", "-c", code], check=True, env=os.environ | {"PATH": path})
        return
    for line in lines:
        program, *words = shlex.split(line, comments=True)
        if program == "make":
            subprocess.run(["make", "--dry-run", *words], check=True, cwd=ROOT)
        else:
            assert main(words) == 0, line


def run_page(page):
    names = {"__name__": "__main__"}
    for language, line, code in blocks(page.read_text(encoding="utf-8")):
        assert language not in ("py", "python3", "bash", "shell", "console"), f"line {line}: write python, sh or text"
        if language == "python":
            exec(compile("\n" * line + code, str(page), "exec"), names)
        elif language == "sh":
            run_shell(code)


def broken_references(page):
    text = page.read_text(encoding="utf-8")
    broken = [name for name in NAMED_FILE.findall(text) if not any(ROOT.glob(name))]
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", text))
    for link in re.findall(r"\]\(([^)\s]+)", prose) + re.findall(r'src="([^"]+)"', prose):
        if re.match(r"\w+:", link):
            continue
        name, _, section = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (section and target.suffix == ".md" and section not in sections(target)):
            broken.append(link)
    return broken


def sections(page):
    headings = re.findall(r"(?m)^#+ (.*)$", BLOCK.sub("", page.read_text(encoding="utf-8")))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text(encoding="utf-8")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


def test_the_guide_to_comparing_runs_on_public_walks(unpacked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logs = sorted(unpacked("malls/site2-F3").rglob("*.txt"))[:5]
    assert main(["convert", *map(str, logs), "-o", "walks"]) == 0
    text = (ROOT / "docs/guides/compare-methods.md").read_text(encoding="utf-8")
    (page := tmp_path / "page.md").write_text(text[text.index("Your method can be") :], encoding="utf-8")
    run_page(page)
    table = pl.read_csv("comparison/table.csv")
    assert table["method"].to_list() == ["mine", "joint"] and table["median"].is_between(0.5, 6).all()


@each_page
def test_links_and_named_files_exist(page):
    assert broken_references(page) == []


def test_the_api_reference_is_current():
    assert make_api.PAGE.read_text(encoding="utf-8") == make_api.page(), "run `make docs`"


def test_the_contents_list_every_page():
    contents = (ROOT / "docs/README.md").read_text(encoding="utf-8")
    names = {page.relative_to(ROOT / "docs").as_posix() for page in ROOT.glob("docs/**/*.md")} - {"README.md"}
    assert {name for name in names if f"]({name})" not in contents} == set()


def test_pages_that_the_code_names_exist():
    sources = [path for folder in ("dslam", "experiments", "fitting") for path in ROOT.glob(f"{folder}/**/*.py")]
    named = {name for path in sources for name in re.findall(r"docs/[\w/-]+\.md", path.read_text(encoding="utf-8"))}
    assert {name for name in named if not (ROOT / name).is_file()} == set()


@pytest.mark.parametrize(
    "block",
    ["python\n1 / 0", "sh\ndslam track nothing -o out", "sh\ntrue\nfalse | true", "sh\nmake nothing", "bash\ntrue"],
)
def test_a_broken_example_is_noticed(block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = tmp_path / "page.md"
    page.write_text(f"# Page\n\n```{block}\n```\n")
    with pytest.raises((ZeroDivisionError, AssertionError, subprocess.CalledProcessError)):
        run_page(page)


def test_broken_references_are_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A b\n[x](#a-b) [x](page.md#c) ![x](gone.png) `dslam/gone.py`, `dslam/cli/` and tests/test_*.py.")
    assert broken_references(page) == ["dslam/gone.py", "page.md#c", "gone.png"]
