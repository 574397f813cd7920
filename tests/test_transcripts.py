"""The pages that `make figures` fills. Only the tutorial is quick enough to run here."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import obsynth as ob
import pytest
from obsynth.cli.main import _parse

DOCS = Path(__file__).resolve().parent.parent / "docs"
tool = SimpleNamespace(**runpy.run_path(str(DOCS / "_site" / "transcripts.py")))


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_the_tutorial_shows_what_its_commands_print():
    assert tool.refresh(DOCS / "tutorial.md", check=True) == []


@pytest.mark.parametrize("page", tool.PAGES, ids=lambda page: page.name)
def test_a_page_agrees_with_its_files_its_output_and_the_command_line(page):
    text, folder = page.read_text(), tool.PAGES[page]
    assert tool.misquoted(text) == []
    for block in tool.BLOCK.finditer(text):
        if block["mark"] == "file":
            assert block["body"] == (folder / block["what"]).read_text(), "run `make figures`"
        for program, *words in map(tool.words_of, tool.commands(block)):
            if program == "obsynth" and _parse(words).command == "design" and page.parent != DOCS:
                ob.load_model(folder / words[1])
    sizes = [(page.parent / link).stat().st_size for link in tool.pictures(text)]
    assert sizes and max(sizes) < 100_000


def test_a_stale_page_is_noticed_and_another_machine_is_not():
    shown = "  name  RMSE   us/step\n  ekf   0.131  0.14     restarted\nThe decay is 28.\n"
    assert tool.first_difference(shown, shown.replace("0.14", "9.87").replace("131", "132")) is None
    for old, new in [("0.131", "0.231"), ("28", "14"), ("restarted", ""), (".\n", ".\nMore\n")]:
        assert tool.first_difference(shown, shown.replace(old, new))
    assert tool.misquoted(f"Both `28` and `0.5`.\n```text\n{shown}```\n") == ["0.5"]


def test_a_command_that_fails_fails_its_page(tmp_path):
    with pytest.raises(tool.PageError, match="status 2"):
        tool.transcript("```console\n$ obsynth verify missing.json\n```\n", tmp_path)
