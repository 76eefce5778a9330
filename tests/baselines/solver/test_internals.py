"""What microgym/baselines/solver assumes of cvxpy and HiGHS beyond their documented behaviour.

If one of these fails after an upgrade, adapt that folder, or cap the library's version.
"""

import cvxpy as cp
import highspy
import numpy as np
import pytest

from microgym.baselines.solver import program
from microgym.baselines.solver.fingerprint import Fingerprint
from microgym.baselines.solver.form import Form, Input


def test_cvxpys_compiled_problem_has_the_layout_that_form_reads():
    power, price, demand = cp.Variable(2), Input(2), Input(1)
    form = Form(price @ power + 7, [power <= 5, power[0] + 2 * power[1] == demand], cp.HIGHS)
    price.set([3, 4])
    demand.set(6)
    assert (form.n_equalities, form.n_inequalities) == (1, 2)
    assert form.matrix.toarray().tolist() == [[1, 2], [1, 0], [0, 1]]
    assert (form.limit @ form.inputs()).tolist() == [6, 5, 5]
    assert (form.cost @ form.inputs()).tolist() == [3, 4, 7]


def test_cvxpys_expression_trees_show_all_that_tells_two_models_apart():
    def digest(factor=2, part=slice(0, 2), boolean=False):
        power = cp.Variable(3, boolean=boolean)
        return Fingerprint([cp.sum(factor * power[part]), power >= np.zeros(3)]).digest

    others = digest(factor=3), digest(part=slice(1, 3)), digest(boolean=True)
    assert digest() == digest()
    assert len({digest(), *others}) == 4


@pytest.mark.parametrize(
    ("name", "value"), (program._MILP_OPTIONS | program._DRIFT_OPTIONS).items()
)
def test_highs_knows_each_option_that_we_set(name, value):
    assert highspy.Highs().setOptionValue(name, value) == highspy.HighsStatus.kOk
