"""Standard test problems with their end values."""

import json
from pathlib import Path

import numpy as np

from .problems import PROBLEMS, STIFF

DETEST = [name for name in PROBLEMS if name not in STIFF]
_ENDS = json.loads(Path(__file__).with_name("end_values.json").read_text())
END_VALUES = {name: np.array(entry["y1"]) for name, entry in _ENDS.items()}
