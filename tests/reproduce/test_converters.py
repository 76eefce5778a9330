"""The averaged converters against a reduced model's closed forms."""

import numpy as np
import pytest

from microgym.reproduce.xu.converters import Order, eigenvalues, modules_for, respond


def equal(load_kw, gain):
    return Order(np.full(3, load_kw / 3), np.full(3, gain), load_kw)


@pytest.mark.parametrize("gain", [0.01, 0.2])
def test_table_iii_is_stable_with_a_capacitor_each_and_not_with_one_in_all(gain):
    values = eigenvalues(equal(30, gain))
    assert values.real.max() < 0
    assert eigenvalues(equal(30, gain), capacitance_f=1e-3 / 3).real.max() > 0
    # The slowest mode passes current between converters: m E kvi / (1 + m E kvp), in V and A.
    loop = gain / 1000 * 100
    assert values.real.max() == pytest.approx(-50 * loop / (1 + loop), rel=1e-3)


def test_it_turns_unstable_where_the_inductors_outweigh_the_capacitors():
    # C = kvp L i / V, with i = P / E: 3 mF hold up to 60 kW.
    assert eigenvalues(equal(58, 0.01)).real.max() < 0 < eigenvalues(equal(62, 0.01)).real.max()


def test_a_run_in_time_settles_on_the_droop_lines():
    gains = np.array([0.05, 0.1, 0.2])
    orders = [
        Order(np.array([40.0, 30, 0]), gains, 70),
        Order(np.array([50.0, 30, -10]), gains, 77),
    ]
    assert modules_for(orders) == 3
    power_kw, bus_v = respond(orders, 10, 3)
    assert power_kw[:, -1] == pytest.approx(np.array([[40, 30, 0], [54, 32, -9]]), abs=0.01)
    assert bus_v[:, -1] == pytest.approx([400, 400 - 0.05 * 4], abs=1e-3)
    assert bus_v[1].min() < 399
    assert np.isnan(respond(orders, 10, 1)[1][-1, -1])
