"""The manual's code runs, and each `output` block is what the block before it prints.

After a change of results, `python tests/test_docs.py docs/tutorial.md` rewrites a page's output.
"""

import contextlib
import io
import re
import runpy
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pandas as pd
import pytest

from agelogit._findings import CATALOGUE

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(?:\n```output\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
# Otherwise pandas lays a table out for the width of the terminal.
DISPLAY = ("display.width", 120, "display.max_columns", 50)


def is_run(example):
    """All Python is run. Shell commands may install or benchmark, so only those with output are."""
    return example["language"] == "python" or example["output"] is not None


def run_commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line)
        assert Path(program).name == "agelogit"
        with mock.patch("sys.argv", [program, *arguments]):
            runpy.run_module("agelogit", run_name="__main__")


def with_fresh_output(text):
    """Run a page's examples in order, and put what each prints in place of its output block."""
    namespace = {"__name__": "__main__"}

    def run(example):
        if not is_run(example):
            return example[0]
        language, code = example["language"], example["code"]
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            if language == "python":
                exec(compile(code, "<manual>", "exec"), namespace)
            else:
                run_commands(code)
        printed = "".join(f"{line.rstrip()}\n" for line in stream.getvalue().splitlines())
        return f"```{language}\n{code}```\n" + (f"\n```output\n{printed}```\n" if printed else "")

    plt.switch_backend("Agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "docs" / "data", "docs/data")  # as at the top of a clone
        try:
            with pd.option_context(*DISPLAY):
                return EXAMPLE.sub(run, text)
        finally:
            plt.close("all")


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(map(is_run, EXAMPLE.finditer(page.read_text("utf-8"))))],
    ids=lambda page: page.name,
)
def test_each_page_shows_what_its_code_prints(page):
    text = page.read_text("utf-8")
    assert with_fresh_output(text).splitlines() == text.splitlines()


@pytest.mark.parametrize("shown", ["", "\n```output\n3\n```\n"], ids=["missing", "wrong"])
def test_a_missing_or_wrong_output_is_noticed(shown):
    code = "```python\nprint(1 + 1)\n```\n"
    assert with_fresh_output(code + shown) == code + "\n```output\n2\n```\n"


def test_no_output_stands_apart_from_its_code():
    texts = {page.name: page.read_text("utf-8") for page in PAGES}
    assert not [name for name, text in texts.items() if "```output" in EXAMPLE.sub("", text)]
    assert not [name for name, text in texts.items() if "```\n\n```text" in text]


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\]\(docs/(\w+\.md)\)", PAGES[0].read_text("utf-8")))
    assert listed == {page.name for page in PAGES[1:]} - {"index.md"}


def test_the_page_of_findings_has_one_row_for_each_code_and_marks_the_notes():
    text = (ROOT / "docs" / "findings.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)`(?: \((note)\))? \| .+ \| .+ \|$", text, re.MULTILINE)
    listed = [(code, note or "warning") for code, note in rows]
    assert sorted(listed) == sorted((code, entry.severity) for code, entry in CATALOGUE.items())


@pytest.mark.parametrize("page", ["contributing.md", "computation.md"])
def test_the_files_and_names_that_guide_a_contributor_exist(page):
    sources = [*ROOT.glob("agelogit/**/*.py"), *ROOT.glob("agelogit/**/*.js")]
    words = {word for path in sources for word in re.findall(r"\w+", path.read_text("utf-8"))}
    words |= {path.stem for path in sources}
    text = (ROOT / "docs" / page).read_text("utf-8")
    for name in set(re.findall(r"`([\w./]+)`", text)) - {"benchmarks/.replicates/", "micromamba"}:
        is_path = (ROOT / name).exists() or any((ROOT / "agelogit").glob(f"**/{name}"))
        assert is_path or words.issuperset(re.findall(r"\w+", name)), name
    for name, path in re.findall(r"`(?:\w+\.)?(\w+)` in `([\w/]+\.py)`", text):
        source = (ROOT / "agelogit" / path).read_text("utf-8")
        assert re.search(rf"(def|class) {name}\b", source), (name, path)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.write_text(with_fresh_output(path.read_text("utf-8")), "utf-8")
