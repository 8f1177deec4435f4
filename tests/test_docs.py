"""Every Python block of the manual runs as pasted, its links hold, and its messages exist."""

import ast
import json
import re
from textwrap import dedent

import pytest

from optimized_sigmas.sigmas.speeding.outcome import Outcome
from tools.hosts import ROOT

BLOCK = re.compile(r"^( *)```(?:python|py)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
BLOCKS = {
    f"{page.name}:{text[: block.start()].count(chr(10)) + 1}": dedent(block.group(2))
    for page in [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("web/docs/*.md")),
    ]
    for text in [page.read_text(encoding="utf-8")]
    for block in BLOCK.finditer(text)
    if "from_pretrained" not in block[2]  # test_packaging.py runs the one with a download
}


def test_the_blocks_are_found():
    assert any(place.startswith("api.md") for place in BLOCKS)


@pytest.mark.parametrize("place", BLOCKS)
def test_a_python_block_runs_by_itself(place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(BLOCKS[place], place, "exec"), {"__name__": "__main__"})


def test_every_message_that_troubleshooting_quotes_is_in_the_code():
    files = (file for top in ("sigmas", "nodes", "sd_webui") for file in (ROOT / top).rglob("*.py"))
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8"))))
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    texts += "".join(file.read_text("utf-8") for file in (ROOT / "web").glob("*.js"))
    quoted = re.findall('"(.+?)"', (ROOT / "docs" / "troubleshooting.md").read_text("utf-8"))
    assert quoted and not [message for message in quoted if message not in texts]


def test_the_record_for_api_clients_shows_every_field_of_an_outcome():
    page = (ROOT / "docs" / "speed-up.md").read_text("utf-8")
    (shown,) = json.loads(re.search("```json(.*?)```", page, re.DOTALL)[1])["samplers"]
    facts = {name: shown[name] for name in ("ordinary_calls", "error", "source", "rule")}
    assert Outcome(real=tuple(shown["real_calls"]), **facts).as_data().items() <= shown.items()


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_leads_somewhere_and_every_picture_is_shown():
    reached = set()
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', page.read_text(encoding="utf-8")):
            path, _, anchor = link.partition("#")
            reached.add(target := (page.parent / path).resolve() if path else page)
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, link)
    assert set(ROOT.glob("docs/images/*")) <= reached
