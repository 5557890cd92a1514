"""How the commands read their arguments, and show their help.

A command's docstring is its help: a line that says what it does, any more in paragraphs, and then
examples of its common use. Where all its options would not fit a screen, --help explains those of
the examples, and only names the others.
"""

import inspect
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import is_dataclass
from functools import wraps
from itertools import groupby
from typing import Annotated, Any

from typer import Context, Exit, Option
from typer.core import TyperCommand, TyperGroup, TyperOption

from rtspindle.cli import output

SCREEN_LINES = 24

_EXAMPLE = "rtspindle "


def _show_all_help(ctx: Context, is_given: bool) -> None:
    if is_given and isinstance(ctx.command, Command):
        print(ctx.command.help_on(ctx, ctx.command.params))
        raise Exit


_HELP_ALL = inspect.Parameter(
    "help_all",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[
        bool, Option("--help-all", hidden=True, is_eager=True, callback=_show_all_help)
    ],
)


def as_command(command: Callable[..., None]) -> Callable[..., None]:
    """Add --help-all, and offer each field of a dataclass parameter as an option of its own."""
    parameters = [_HELP_ALL]
    groups: dict[str, tuple[Callable[..., object], list[str]]] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(group := parameter.annotation, type) and is_dataclass(group):
            members = inspect.signature(group).parameters
            groups[name] = group, list(members)
            parameters += members.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def gathering(help_all: bool, **values: Any) -> None:
        for name, (group, fields) in groups.items():
            values[name] = group(**{field: values.pop(field) for field in fields})
        command(**values)

    by_keyword = [each.replace(kind=each.KEYWORD_ONLY) for each in parameters]
    gathering.__signature__ = inspect.Signature(by_keyword)  # type: ignore[attr-defined]
    gathering.__annotations__ = {each.name: each.annotation for each in parameters}
    return gathering


class Command(TyperCommand):
    @property
    def examples(self) -> list[str]:
        return [line for line in (self.help or "").splitlines() if line.startswith(_EXAMPLE)]

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Warn of an option that is given twice, where only the last value counts."""
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(given).items():
            takes_one = isinstance(option, TyperOption) and not (option.multiple or option.is_flag)
            if takes_one and times > 1:
                output.say(
                    f"warning: {option.opts[0]} is given {times} times, and only the last counts: "
                    f"{values[option.name or '']}"
                )
        return super().parse_args(ctx, args)

    def get_help(self, ctx: Any) -> str:
        whole = self.help_on(ctx, self.params)
        if len(whole.splitlines()) < SCREEN_LINES:
            return whole
        words = set(" ".join(self.examples).split())
        return self.help_on(ctx, [p for p in self.params if p.required or words & set(p.opts)])

    def help_on(self, ctx: Any, explained: Iterable[Any]) -> str:
        page = ctx.make_formatter()
        arguments: list[Any] = [each for each in self.params if not isinstance(each, TyperOption)]
        page.write_usage(ctx.command_path, " ".join([*(a.metavar for a in arguments), "[OPTIONS]"]))
        page.write_paragraph()
        with page.indentation():
            page.write_text((self.help or "").partition(f"\n\n{_EXAMPLE}")[0])
        page.write("\n" + "".join(f"    {line}\n" for line in self.examples) + "\n")
        rows, others = [(each.metavar, each.help) for each in arguments], []
        for option in self.params:
            if option in arguments or not (row := option.get_help_record(ctx)):
                continue
            if option in explained:
                rows.append(row)
            else:
                others.append(option.opts[0])
        with page.indentation():
            page.write_dl(rows)
        if others:
            # With hyphens that cannot break, so that no line ends in the middle of a flag.
            names = ", ".join(others).replace("-", "\N{NON-BREAKING HYPHEN}")
            page.write_paragraph()
            page.write_text(f"--help-all also explains {names}.")
        return str(page.getvalue()).replace("\N{NON-BREAKING HYPHEN}", "-").rstrip()


class Commands(TyperGroup):
    """It lists its commands under their `rich_help_panel`, which says when they are needed."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        commands: list[Any] = list(self.commands.values())
        headings = list(dict.fromkeys(each.rich_help_panel for each in commands))
        commands.sort(key=lambda each: headings.index(each.rich_help_panel))
        width = max(map(len, self.commands))
        for heading, own in groupby(commands, key=lambda each: each.rich_help_panel):
            with formatter.section(heading):
                formatter.write_dl([(c.name.ljust(width), c.help.splitlines()[0]) for c in own])
