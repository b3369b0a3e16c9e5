"""Prints a figure beside its goal."""

import math


def judge(title: str, value: float, *, at_least: float = -math.inf, at_most: float = math.inf) -> None:
    goal = f"at most {at_most:g}" if at_most < math.inf else f"at least {at_least:g}"
    print(f"{title:44} {value:7.2f}   goal: {goal}   {'met' if at_least <= value <= at_most else 'MISSED'}")
