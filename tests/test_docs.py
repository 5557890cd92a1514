import re
import tomllib
from itertools import chain
from pathlib import Path

import pytest

from docs.generate import pages
from rtspindle import load_config
from tests.helpers import night_as_edf, write_tone

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def snippets(language):
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def sections(page, level="#+"):
    titles = re.findall(f"(?m)^{level} (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_the_generated_pages_are_current():
    assert {
        name: (ROOT / "docs" / name).read_text(encoding="utf-8") for name in pages()
    } == pages(), "run: make docs"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, section in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists()
        assert not section or section in sections(target), (path, section)


def test_every_alarm_has_its_section_and_every_section_its_alarm():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("rtspindle/**/*.py"))
    named = set(re.findall(r'\balarm\(\s*"([^"]+)"', source))
    assert named == sections(ROOT / "docs/alarms.md", level="###")


@pytest.mark.parametrize(
    "code", [code for code in snippets("python") if not re.search("tcp://|psychopy|Morelia", code)]
)
def test_python_snippets_run(code, night, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    night_as_edf("night.edf", night)
    exec(code, names := {})
    assert "spindle" in capsys.readouterr().out + str(dict(names.get("events", {})))


@pytest.mark.parametrize("content", snippets("toml"))
def test_configurations_load(content, tmp_path):
    (path := tmp_path / "own.toml").write_text(content, encoding="utf-8")
    for sound in re.findall(r'(?m)^wav = "(.*)"', content):
        (tmp_path / sound).parent.mkdir(exist_ok=True)
        write_tone(tmp_path / sound)
    protocol = "slow-wave-phase" if "[protocol]" in content else None
    config = (
        load_config(path) if "--profile" in content else load_config(files=path, protocol=protocol)
    )
    assert config != load_config(protocol=protocol)


def test_every_command_can_be_typed_in_any_shell():
    """cmd has no comments or single quotes, and PowerShell 5 no && but a meaning for commas."""
    lines = [line for snippet in snippets("sh") for line in snippet.splitlines()]
    unquoted = [re.sub(r'"[^"$`%]*"', "", line) for line in lines]
    assert len(lines) > 30
    assert [line for line in unquoted if not re.fullmatch(r"[\w =./:*-]+", line)] == []


def test_no_install_line_takes_the_package_to_be_on_an_index():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    needed = {
        re.match(r"[\w-]+", each)[0] for each in chain(project["dependencies"], *extras.values())
    }
    text = "".join(
        path.read_text(encoding="utf-8") for path in (*PAGES, *ROOT.glob("rtspindle/**/*.py"))
    )
    targets = re.findall(r'pip install (?:-e )?"?([\w.-]+)(?:\[(\w+)\])?', text)
    assert len(targets) > 8
    for name, extra in targets:
        assert extra in ("", *extras) if name == "." else name in needed
