"""Find the switches in a function, and rewrite it so that the loop can hold and check them.

With every switch held in one mode a field is smooth, even past the point where that mode stops
being right. The loop steps with it, finds that point, and changes the mode there.
"""

from .finding import Switch, switches_on_state
from .history import polynomial_tables
from .holding import Switched, with_switches
from .kinks import count_few_kinks, crosses_kink, distances_to_kinks, has_kinks
from .properties import (
    can_rest,
    has_cusps,
    has_infinite_slope_at_zero,
    has_roots_of_state,
    is_defined_everywhere,
)
from .unheld import unheld_jumps

__all__ = [
    "Switch",
    "Switched",
    "can_rest",
    "count_few_kinks",
    "crosses_kink",
    "distances_to_kinks",
    "has_cusps",
    "has_infinite_slope_at_zero",
    "has_kinks",
    "has_roots_of_state",
    "is_defined_everywhere",
    "polynomial_tables",
    "switches_on_state",
    "unheld_jumps",
    "with_switches",
]
