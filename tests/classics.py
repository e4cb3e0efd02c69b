"""Classic problems with known optima, and small problems with closed forms."""

import casadi as ca

import ocpkit as ok


def bryson_denham():
    p = ok.Problem("bryson-denham", 1)
    x = p.state("x", 0, final=0, upper=1 / 9)
    v = p.state("v", 1, final=-1)
    u = p.control("u")
    p.ode([x, v], [v, u])
    p.minimize(running=u**2 / 2)
    return p


def hypersensitive(horizon=10):
    p = ok.Problem("hypersensitive", horizon)
    x = p.state("x", 1.5, final=1)
    u = p.control("u")
    p.ode(x, -x + u)
    p.minimize(running=(x**2 + u**2) / 2)
    return p


def hanging_chain():
    p = ok.Problem("chain", 1)
    x = p.state("x", 1, final=3)
    u = p.control("u")
    p.ode(x, u)
    p.minimize(running=x * ca.sqrt(1 + u**2))
    p.budget("length", ca.sqrt(1 + u**2), equals=4)
    return p


def goddard():
    p = ok.Problem("goddard", ok.Free())
    h = p.state("h", 1, lower=1)
    v = p.state("v", 0, lower=0)
    m = p.state("m", 1, final=0.6, lower=0.6)
    thrust = p.control("T", lower=0, upper=3.5)
    p.ode(h, v)
    p.ode(v, (thrust - 310 * v**2 * ca.exp(-500 * (h - 1))) / m - 1 / h**2)
    p.ode(m, -2 * thrust)
    p.maximize(terminal=h)
    return p


def lockdown():
    p = ok.Problem("lockdown", 100)
    s, i = p.state("S", 0.99), p.state("I", 0.01)
    u = p.control("u", lower=0, upper=0.5)
    infections = 0.5 * (1 - u) * s * i
    p.ode(s, -infections)
    p.ode(i, infections - 0.25 * i)
    p.minimize(running=infections)
    p.budget("days", u, at_most=10)
    return p


#: Each problem, its optimum, and the absolute error that the optimum's digits allow.
CLASSICS = [
    (bryson_denham, 4.0, 8e-6),
    (hypersensitive, 1.6730939784, 3.3e-6),
    (hanging_chain, 5.06848011, 1e-5),
    (goddard, 1.012837, 2e-6),
    (lockdown, 0.5949, 1e-4),
]


def regulator():
    """X' = u from 1, with cost (x^2 + u^2) / 2: x = cosh(T - t) / cosh(T), J = tanh(T) / 2."""
    p = ok.Problem("regulator", 2)
    x = p.state("x", p.parameter("x0", 1.0))
    u = p.control("u")
    p.ode(x, u)
    p.minimize(running=(x**2 + u**2) / 2)
    return p


def scalar(horizon=1, initial=1.0, **control):
    """A problem with a state x and a control u, and no equation yet."""
    p = ok.Problem("scalar", horizon)
    return p, p.state("x", initial), p.control("u", **control)


def everything():
    """A small problem that uses every kind of declaration with a fixed horizon."""
    p = ok.Problem("everything", (1, 3))
    rate = p.parameter("rate", 0.4)
    demand = p.table("demand", [1, 2, 3], [0.2, 0.5, 0.1])
    x = p.state("x", [1.0, None], upper=9)
    u, held = p.control("u", lower=-2, upper=2), p.control("held", lower=0, hold=1)
    k = p.variable("k", lower=0.1, upper=2)
    z = p.algebraic("z")
    p.equation(z, z + z**3 / 5 - x[0] * u)
    p.ode(x, [-rate * x[0] * x[1] + z - held * demand, ca.sin(p.time) * k - x[1] + u * held])
    p.minimize(running=ca.sumsqr(x) + u**2 + (held - 1) ** 2, terminal=(k - 1) ** 2 + z**2)
    p.budget("total", u**2 + held, at_most=1.5)
    p.budget("extra", x[0] * x[1] + held, at_most=[0.4, 0.6], every=1, over_baseline=True)
    p.constraint("mixed", u * x[0] + held, upper=0.8)
    p.constraint("pure", x[0] - x[1], lower=-3)
    p.constraint("ends", x[1] * p.initial(x[1]), lower=0.05, at="end")
    return p
