"""How a solve ended."""

import enum

# More values of a status, which no user sees.
RUNNING = -1
TURNED_STIFF = 100  # an explicit solve has stopped, for a stiff method to take over
LOST_SEED = 101  # the solve has stopped, to start again with a smaller atol


class Status(enum.IntEnum):
    """The values of `Solution.status`. The first two count as success.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 99), 1.0, max_steps=2, throw=False)
        >>> jc.Status(int(sol.status)).name
        'MAX_STEPS'
    """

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
    UNDERFLOW = 10
    INCONSISTENT = 11
    HIGHER_INDEX = 12
    NO_STEADY_STATE = 13
