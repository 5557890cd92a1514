"""Which condition and block each train is in. That follows from the seed, its number and time."""

from collections.abc import Iterable
from random import Random
from typing import NamedTuple, TypeVar

from rtspindle.config.protocol import Conditions, Protocol

_BALANCED = 20

_Item = TypeVar("_Item")


class Draw(NamedTuple):
    condition: str
    delay_s: float = 0


class Turn(NamedTuple):
    round: int
    rule: int
    """Its index in `Protocol.rules`."""


def shuffled(items: Iterable[_Item], seed: str) -> list[_Item]:
    dice = Random(seed)  # only random() is promised to stay the same across Pythons
    return sorted(items, key=lambda _: dice.random())


def draw(wanted: Conditions, seed: int, number: int) -> Draw:
    """Each block of trains has one draw from each twentieth of the range, in a random order."""
    block, place = divmod(number, _BALANCED)
    dice = Random(f"{seed}:{block}")
    strata = sorted(range(_BALANCED), key=lambda _: dice.random())
    chance = (strata[place] + dice.random()) / _BALANCED
    if chance < wanted.sham_share:
        return Draw("sham")
    if chance < wanted.sham_share + wanted.random_share:
        shortest_s, longest_s = wanted.random_delay_s
        share = Random(f"{seed}:delay:{number}").random()
        return Draw("random_delay", shortest_s + share * (longest_s - shortest_s))
    return Draw("target")


def block_number(wanted: Protocol, seed: int, time_s: float) -> int:
    """Even in an on block, and odd in an off block."""
    if not (blocks_s := wanted.conditions.blocks_s):
        return 0
    first = wanted.conditions.first_block
    start_s = wanted.window_s[0] if wanted.window_s else 0
    if first == "off" or (first == "random" and Random(f"{seed}:block").random() < 0.5):
        start_s -= blocks_s[0]
    cycles, within_s = divmod(time_s - start_s, sum(blocks_s))
    return 2 * int(cycles) + (within_s >= blocks_s[0])


def turn_at(wanted: Protocol, seed: int, time_s: float) -> Turn:
    """Which of `protocol.blocks` is in force. They take turns from the window's start."""
    if not wanted.blocks:
        return Turn(0, 0)
    since_s = time_s - (wanted.window_s[0] if wanted.window_s else 0)
    rounds, within_s = divmod(since_s, sum(block.duration_s for block in wanted.blocks))
    order = list(range(len(wanted.blocks)))
    if wanted.conditions.shuffle_blocks:
        order = shuffled(order, f"{seed}:blocks:{int(rounds)}")
    for index in order[:-1]:
        within_s -= wanted.blocks[index].duration_s
        if within_s < 0:
            return Turn(int(rounds), index)
    return Turn(int(rounds), order[-1])
