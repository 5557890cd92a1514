import re
import shlex

import pytest
import typer
from typer.testing import CliRunner

from rtspindle.cli import app
from rtspindle.cli.command import SCREEN_LINES

GROUP = typer.main.get_command(app)
COMMANDS = {name: each for name, each in GROUP.commands.items() if name != "bridge"}
COMMANDS["bridge pinnacle"] = GROUP.commands["bridge"].commands["pinnacle"]


def shown(*arguments):
    result = CliRunner().invoke(app, arguments, prog_name="rtspindle", terminal_width=80)
    assert result.exit_code == 0
    return result.stdout


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_help_fits_a_screen_and_names_every_flag(name):
    brief, whole = (shown(*name.split(), flag) for flag in ("--help", "--help-all"))
    assert len(brief.splitlines()) < SCREEN_LINES
    assert max(map(len, brief.splitlines())) <= 80
    flags = {each.opts[0] for each in COMMANDS[name].params if each.opts[0].startswith("--")}
    assert flags - {"--help-all"} <= set(re.findall(r"--[\w-]+", brief))
    assert flags - {"--help-all"} == set(re.findall(r"(?m)^  (--[\w-]+)", whole))


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_examples_can_be_typed(name):
    command = COMMANDS[name]
    assert command.examples
    for example in command.examples:
        assert example.startswith(f"rtspindle {name}")
        command.make_context(name, shlex.split(example.removeprefix(f"rtspindle {name}")))


def test_the_commands_are_grouped_by_when_they_are_needed():
    listed = shown("--help")
    assert re.findall(r"(?m)^(\w.*):$", listed)[1:] == [
        "To get started",
        "On a recording",
        "To set up a rig",
        "During a night",
        "Afterwards",
    ]
    assert sorted(re.findall(r"(?m)^  ([a-z]+)  +[A-Z].*\.$", listed)) == sorted(GROUP.commands)
