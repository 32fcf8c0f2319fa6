"""How a solve ended."""

import enum

RUNNING = -1


class Status(enum.IntEnum):
    """The values of `Solution.status`. The first two count as success."""

    SUCCESS = 0
    EVENT = 1
    MAX_STEPS = 2
    STEP_UNDERFLOW = 3
    NON_FINITE = 4
    NEWTON_DIVERGED = 5
    TOLERANCE_TOO_SMALL = 6
    CHATTERING = 7
    TOO_MANY_EVENTS = 8
    INVALID_INPUT = 9
