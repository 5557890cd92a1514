"""What every command does with its arguments before it runs."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand, TyperOption

from rtspindle.cli import output


class Command(TyperCommand):
    """It warns of an option that is given twice, where only the last value counts."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(given).items():
            takes_one = isinstance(option, TyperOption) and not (option.multiple or option.is_flag)
            if takes_one and times > 1:
                output.say(
                    f"warning: {option.opts[0]} is given {times} times, and only the last counts: "
                    f"{values[option.name or '']}"
                )
        return super().parse_args(ctx, args)
