import casadi as ca
import pytest

import ocpkit as ok
from ocpkit.formulations.instance import Instance


@pytest.mark.parametrize("name", ok.catalogue.names())
def test_every_compartment_of_the_catalogue_is_found(name):
    assert Instance(ok.catalogue.load(name)).nonnegative.all()


def test_only_what_can_be_proved_is_reported():
    p = ok.Problem("mixed", 1)
    a, b, c, d, e = (p.state(name, 1) for name in "abcde")
    u = p.control("u", lower=0, upper=p.parameter("most", 1))
    p.ode([a, b, c, d, e], [-u * a, a - u, b - c, (1 - u) * a - ca.sqrt(d), ca.exp(b) - e])
    p.minimize(terminal=a)
    assert Instance(p).nonnegative.tolist() == [True, False, False, True, True]
    assert Instance(p, {"most": 2}).nonnegative.tolist() == [True, False, False, False, True]
