"""Pickles name the module of each class. These old names lead to where the classes are now."""

import sys

from ._inputs import functions, labels
from ._results import reader, solution

sys.modules |= {
    "jaxmot._core.functions": functions,
    "jaxmot._core.labels": labels,
    "jaxmot._solve.reader": reader,
    "jaxmot._solve.solution": solution,
}
