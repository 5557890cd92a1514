import re
from pathlib import Path

import pytest

from rtspindle import load_config
from rtspindle.config.load import built_in
from rtspindle.config.model import Config
from rtspindle.config.starter import _NOT_OFFERED, _OFFERED, starter
from tests.helpers import rtspindle

CHOICES = [
    *({"profile": name} for name in built_in("profile")),
    *({"profile": "scalp-eeg", "protocol": name} for name in built_in("protocol")),
]


@pytest.mark.parametrize("choices", CHOICES, ids=lambda choices: [*choices.values()][-1])
def test_a_starter_changes_nothing_even_with_every_value_switched_on(choices, tmp_path):
    text = starter(choices, path := tmp_path / "own.toml")
    switched_on, count = re.subn(r"^# (\S+ = .+)", r"\1", text, flags=re.MULTILINE)
    assert count > 20
    for content in (text, switched_on):
        path.write_text(content, encoding="utf-8")
        assert load_config(**choices, files=path) == load_config(**choices)


def test_what_is_offered_exists_and_has_the_models_comment():
    text = starter({"profile": "scalp-eeg", "protocol": "ngo2013"}, Path("own.toml"))
    assert [key for key in _OFFERED if not re.search(rf"^# {key}[. ]", text, re.MULTILINE)] == []
    assert not any(f"# {key} " in text for key in _NOT_OFFERED)
    assert f"## {Config.model_fields['seed'].description}\n# seed = 0\n" in text


def test_init_writes_a_file_to_edit_and_never_overwrites(tmp_path):
    assert rtspindle("init", "--profile", "pinnacle-8202", cwd=tmp_path).returncode == 0
    path = tmp_path / "rtspindle.toml"
    edited = path.read_text(encoding="utf-8").replace("# subject =", 'subject = "m7"')
    path.write_text(edited, encoding="utf-8")
    assert load_config("pinnacle-8202", files=path).subject == "m7"
    again = rtspindle("init", path, "--profile", "scalp-eeg")
    assert (again.returncode, "never overwrites" in again.stderr) == (2, True)
    assert path.read_text(encoding="utf-8") == edited


def test_a_mistake_leaves_no_file(tmp_path):
    result = rtspindle("init", "--profile", "scalp-eeg", "--protocol", "ngo", cwd=tmp_path)
    assert (result.returncode, "ngo2013" in result.stderr) == (2, True)
    assert list(tmp_path.iterdir()) == []
