import re
from pathlib import Path

import pytest

from docs.generate import pages
from rtspindle import load_config
from tests.helpers import night_as_edf, write_tone

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def snippets(language):
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_generated_pages_are_current():
    assert {
        name: (ROOT / "docs" / name).read_text(encoding="utf-8") for name in pages()
    } == pages(), "run: make docs"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "code", [code for code in snippets("python") if "tcp://" not in code and "psychopy" not in code]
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
