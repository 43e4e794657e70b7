"""Reference posteriors with exact marginals, by name."""

from collections.abc import Callable

from models.hierarchical import eight_schools, normal_hierarchy
from models.reference import Reference
from models.regression import linear, pima_full, pima_small
from models.shapes import banana, beta, dirichlet, laplace, mixture, student

REFERENCES: dict[str, Callable[[], Reference]] = {
    "pima": pima_full,
    "pima_small": pima_small,
    "linear": linear,
    "eight_schools": eight_schools,
    "mixture": mixture,
    "banana": banana,
    "student": student,
    "beta": beta,
    "dirichlet": dirichlet,
    "laplace": laplace,
    "hierarchy": normal_hierarchy,
}
