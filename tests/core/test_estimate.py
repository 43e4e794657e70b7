import numpy as np
import pytest
from scipy import stats

from postmarg import Estimate, InputError


def test_prints_the_digits_that_the_error_justifies():
    assert str(Estimate(3.14159, 0.0123, "m")) == "3.142 ± 0.012"
    assert str(Estimate(4.4303e-68, 2.1e-70, "m", reliable=False)) == "4.430e-68 ± 2.1e-70 (unreliable)"
    assert str(Estimate([1, 2], [0.5, 0], "m")) == "[1.00 ± 0.50, 2 ± 0]"
    assert f"{Estimate(0.5, 0.25, 'm'):.1%}" == "50.0% ± 25.0%"


def test_converts_and_indexes():
    estimate = Estimate([[1.0, 2.0]], [[0.1, 0.2]], "m")
    assert np.asarray(estimate).tolist() == [[1, 2]]
    assert (float(estimate[0, 1]), estimate[0, 1].stderr) == (2, 0.2)
    with pytest.raises(TypeError, match="2 values"):
        float(estimate)


@pytest.mark.parametrize(("dof", "law"), [(np.inf, stats.norm()), (7, stats.t(7))])
def test_interval(dof, law):
    assert Estimate(1, 2, "m", dof=dof).interval(0.9) == pytest.approx(1 + 2 * np.array(law.interval(0.9)))


def test_interval_refuses_a_percentage():
    with pytest.raises(InputError, match="between 0 and 1"):
        Estimate(1, 2, "m").interval(95)


def test_iteration_and_format_specs():
    pair = Estimate([1.234, 5.678], [0.01, 0.02], "stein")
    assert [float(entry) for entry in pair] == [1.234, 5.678]
    assert (f"{pair:.2f}", f"{pair[0]:.1f}") == ("[1.23 ± 0.01, 5.68 ± 0.02]", "1.2 ± 0.0")
    with pytest.raises(TypeError, match="single number"):
        list(pair[0])
