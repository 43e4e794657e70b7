"""Exact values for the papers' examples, by quadrature and convolution: rows of argument, value and relative error."""

import json
from pathlib import Path

import numpy as np

EXACT = {
    case: {quantity: np.array(rows).T for quantity, rows in quantities.items()}
    for case, quantities in json.loads(Path(__file__).with_suffix(".json").read_text()).items()
}
