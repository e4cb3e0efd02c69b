import casadi as ca
import numpy as np
import pytest
from phased import campaign

import ocpkit as ok


def solved_with(declare):
    p = ok.Problem("p", 10)
    x, u = p.state("x", 0), p.control("u", lower=0, upper=1)
    p.ode(x, u)
    declare(p, x, u)
    if p.objective is None:
        p.minimize(running=u**2)
    return ok.solve(p)


def out_of_order(p, x, u):
    p.event("first", ok.Free(lower=6))
    p.event("second", ok.Free(upper=4))


def contradiction(p, x, u):
    p.constraint("strong", u, lower=2, during=(2, 4))


MISTAKES = {
    "late event": (lambda p, x, u: p.event("e", 12), "event 'e' is 12, outside the horizon"),
    "late range": (lambda p, x, u: p.event("e", ok.Free(lower=11)), "'e' is 11, outside"),
    "late parameter": (lambda p, x, u: p.event("e", p.parameter("a", 12)), "with a = 12.*'e'"),
    "tied too late": (
        lambda p, x, u: p.event("end", p.event("begin", ok.Free(lower=5)) + 6),
        "event 'end' must not come after the end",
    ),
    "order": (out_of_order, "'second' must not come before 'first'"),
    "event of a state": (lambda p, x, u: p.event("e", x), "cannot depend on the state 'x'"),
    "backwards": (lambda p, x, u: p.during(5, 3), "the end 3 is not after 5"),
    "jump of a control": (lambda p, x, u: p.jump(u, 0, at=3), "not 'u', which is a control"),
    "jump by a control": (lambda p, x, u: p.jump(x, x + u, at=3), "no value at a single instant"),
    "jumps twice": (lambda p, x, u: p.jump(x, 1, at=[3, 3]), "'x' jumps twice at t = 3"),
    "unknown event": (lambda p, x, u: p.at("ende", x), "Did you mean 'end'"),
    "value in a rate": (lambda p, x, u: p.minimize(running=p.at(3, x)), "terminal objective"),
    "both": (lambda p, x, u: p.constraint("c", x, upper=1, at=2, during=(1, 3)), "not both"),
    "limits": (
        lambda p, x, u: p.constraint("c", x, upper=[1, 2], at=[1, 2, 3]),
        "3 time.*2 limits",
    ),
    "contradiction": (contradiction, "No value of 'u' .* constraint 'strong'"),
    "rising peak": (lambda p, x, u: p.maximize(terminal=p.peak(x)), r"higher peak\(x\) is better"),
    "rate": (lambda p, x, u: p.control("w", max_rate=-1), "max_rate of control 'w'"),
    "late data": (lambda p, x, u: p.observe("y", x, [5, 11], [1, 2]), "'y' is 11, outside"),
    "short data": (lambda p, x, u: p.observe("y", x, [5, 6], [1]), "2 times and needs one value"),
    "no data": (lambda p, x, u: p.observe("y", x, [5], [None]), "only gaps"),
    "sigma": (lambda p, x, u: p.observe("y", x, [5], [1], sigma=0), "sigma of observation 'y'"),
    "much data": (lambda p, x, u: p.observe("y", x, np.ones(5001), np.ones(5001)), "5,000"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named(name):
    declare, message = MISTAKES[name]
    with pytest.raises(ok.ProblemError, match=message):
        solved_with(declare)


def test_the_printed_problem_shows_everything_about_time():
    text = str(campaign())
    for part in (
        "5 <= begin <= 45, free",
        "end = begin + 10",
        "S[1] jumps to 0.9*S[1] at t = 25",
        "during(begin, begin + 10)",
        "at(begin + 10, I[0])",
        "changing by at most 0.01",
        "cases: I[0] + I[1], 2 values from t = 3 to 9, sigma 0.5",
        "a 2 by 2 matrix",
    ):
        assert part in text


def test_a_matrix_keeps_its_rows_and_columns():
    """x(1) = A b, so the objective c'A b has the derivative c b' by A."""
    p = ok.Problem("matrix", 1)
    matrix, x = p.parameter("A", [[1, 2, 3], [4, 5, 6]]), p.state("x", [0, 0])
    p.ode(x, matrix @ ca.DM([1, 10, 100]))
    p.minimize(running=p.control("u") ** 2, terminal=x[0] + 2 * x[1])
    s = ok.solve(p, parameters={"A[1,0]": 7})
    assert s["x"](1) == pytest.approx([321, 657])
    assert s.parameters["A"].tolist() == [[1, 2, 3], [7, 5, 6]]
    assert s.sensitivities["A"] == pytest.approx(np.outer([1, 2], [1, 10, 100]))
    with pytest.raises(ok.ProblemError, match=r"needs the shape \(2, 3\)"):
        ok.solve(p, parameters={"A": np.ones((3, 2))})


def test_a_shorter_problem_leaves_out_later_jumps_and_data():
    p = ok.Problem("short", 10)
    x = p.state("x", 1)
    p.ode(x, 0)
    p.jump(x, 2 * x, at=[2, 8])
    p.observe("x", x, [3, 9], [0, 0])
    assert [ok.simulate(q).objective for q in (p, p.until(5))] == pytest.approx([4 + 16, 4])
