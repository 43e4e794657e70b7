"""The estimators of a fixed sum, a family per file."""

from postmarg.sums.estimators import (
    asmussen_kroese,
    conditional,
    crude,
    frailty,
    importance,
    lognormal,
    lognormal_iid,
    sensitivity,
    sequential,
    tilting,
)
from postmarg.sums.estimators.base import Estimator

ESTIMATORS: dict[str, Estimator] = {
    estimator.name: estimator
    for estimator in (
        crude.CRUDE,
        sensitivity.SENSITIVITY,
        sensitivity.SENSITIVITY_LOWER,
        sensitivity.SENSITIVITY_UPPER,
        conditional.CONDITIONAL,
        conditional.CONDITIONAL_AVERAGED,
        conditional.CONDITIONAL_EXTENDED,
        asmussen_kroese.ASMUSSEN_KROESE,
        asmussen_kroese.ASMUSSEN_KROESE_EXTENDED,
        asmussen_kroese.ASMUSSEN_KROESE_SYMMETRIC,
        tilting.TILTING,
        tilting.TILTING_CONDITIONAL,
        sequential.SEQUENTIAL,
        lognormal.LOGNORMAL_SHIFT,
        lognormal.LOGNORMAL_CONDITIONAL,
        lognormal_iid.LOGNORMAL_IMPORTANCE,
        lognormal_iid.LOGNORMAL_ANTITHETIC,
        frailty.FRAILTY,
        importance.IMPORTANCE,
    )
}
