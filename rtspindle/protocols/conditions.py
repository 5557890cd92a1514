"""Which condition each train is in. It follows from the seed and the train's number alone."""

from random import Random
from typing import NamedTuple

from rtspindle.config.protocol import Conditions, Protocol

_BALANCED = 20


class Draw(NamedTuple):
    condition: str
    delay_s: float = 0


def draw(wanted: Conditions, seed: int, number: int) -> Draw:
    """Each block of trains has one draw from each twentieth of the range, in a random order."""
    block, place = divmod(number, _BALANCED)
    dice = Random(f"{seed}:{block}")  # only random() is promised to stay the same across Pythons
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
    first, start_s = wanted.conditions.first_block, wanted.window_s[0] if wanted.window_s else 0
    if first == "off" or (first == "random" and Random(f"{seed}:block").random() < 0.5):
        start_s -= blocks_s[0]
    cycles, within_s = divmod(time_s - start_s, sum(blocks_s))
    return 2 * int(cycles) + (within_s >= blocks_s[0])
