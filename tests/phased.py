"""Problems in several phases, with their published values.

The Goddard rocket and the Delta III ascent have the data and the values of yapss's examples.
"""

import casadi as ca
import numpy as np

import ocpkit as ok

GODDARD, DELTA_III = 18550.8718638, 7529.712287


def goddard():
    p = ok.Problem("goddard", ok.Free())
    throttled, burnt_out = p.event("throttled", ok.Free()), p.event("burnt out", ok.Free())
    most, c, g = 193.044, 1580.9425279876559, 32.174
    h, v = p.state("h", 0, lower=0, upper=2e4), p.state("v", 0, lower=0, upper=1e4)
    m, thrust = p.state("m", 3, final=1, lower=1, upper=3), p.control("T", lower=0, upper=most)
    drag = 5.49153484923381e-5 * v**2 * ca.exp(-h / 23800)
    p.ode([h, v, m], [v, (thrust - drag) / m - g, -thrust / c])
    p.constraint("full", thrust, equals=most, during=(0, throttled))
    arc = (throttled, burnt_out)
    p.constraint("partial", thrust, lower=0.01 * most, upper=0.99 * most, during=arc)
    p.constraint("singular", m * g - (1 + v / c) * drag, equals=0, during=arc)
    p.constraint("coast", thrust, equals=0, during=(burnt_out, None))
    p.maximize(terminal=h)
    return p


def delta_iii():
    mu, earth, spin = 3.986012e14, 6378145, np.array([0, 0, 7.29211585e-5])
    tilt, node, perigee = np.radians([28.5, 269.8, 130.5])
    pad = earth * np.array([np.cos(tilt), 0, np.sin(tilt)])
    p = ok.Problem("delta", ok.Free(lower=261, upper=961))
    r, v, m = p.state("r", pad), p.state("v", np.cross(spin, pad)), p.state("m", 301454)
    u, radius, wind = p.control("u", size=3), ca.norm_2(r), v - ca.cross(ca.DM(spin), r)
    boosters, first = 6 * p.during(0, 75.2) + 3 * p.during(75.2, 150.4), p.during(0, 261)
    thrust = boosters * 628500 + first * 1083100 + (1 - first) * 110094
    drag = 1.225 * ca.exp((earth - radius) / 7200) * np.pi * ca.norm_2(wind) * wind
    p.ode([r, v], [v, -mu * r / radius**3 + (thrust * u - drag) / m])
    p.ode(m, -boosters * 17010 / 75.2 - first * 95550 / 261 - (1 - first) * 16820 / 700)
    p.jump(m, m - ca.DM([6 * 2280, 3 * 2280, 8830]), at=[75.2, 150.4, 261])
    p.constraint("direction", ca.sumsqr(u), equals=1)
    p.constraint("ground", radius, lower=earth)
    h = ca.cross(r, v)
    e, line = ca.cross(v, h) / mu - r / radius, ca.vertcat(-h[1], h[0], 0) / ca.norm_2(h[:2])
    elements = [
        1 / (2 / radius - ca.sumsqr(v) / mu),
        ca.norm_2(e),
        ca.acos(h[2] / ca.norm_2(h)),
        2 * np.pi - ca.acos(line[0]),
        ca.acos(ca.dot(line, e) / ca.norm_2(e)),
    ]
    p.constraint("orbit", elements, equals=[24361140, 0.7308, tilt, node, perigee], at="end")
    p.maximize(terminal=m)
    return p


def martin():
    """Martin's chemotherapy, whose drug has no bound, and is best given in impulses."""
    p = ok.Problem("martin", 84)
    kill, drug = p.state("kill", np.log(100)), p.state("drug", 0, upper=50)
    exposure, u = p.state("exposure", 0, upper=2100), p.control("u", lower=0)
    p.ode(kill, -9.9e-4 * kill + 8.4e-3 * ca.fmax(drug - 10, 0))
    p.ode([drug, exposure], [u - 0.27 * drug, drug])
    p.constraint("floor", kill, lower=np.log([200, 400, 800]), at=[21, 42, 63])
    p.maximize(terminal=kill)
    return p


def campaign():
    """One of nearly everything that has to do with time."""
    p = ok.Problem("campaign", 60, time_unit="days")
    contacts = p.parameter("contacts", [[0.4, 0.1], [0.05, 0.3]])
    s, i = p.state("S", [0.6, 0.39]), p.state("I", [0.01, 0.0])
    u = p.control("u", lower=0, upper=0.5, hold=20, max_rate=0.01)
    begin = p.event("begin", ok.Free(lower=5, upper=45))
    end = p.event("end", begin + 10)
    new = (1 - u) * (1 - 0.4 * p.during(begin, end)) * s * (contacts @ i)
    p.ode([s, i], [-new, new - 0.1 * i])
    p.jump(s, 0.9 * s, at=25)
    p.budget("effort", u + ca.sum1(i), at_most=3, every=30, over_baseline=True)
    p.observe("cases", ca.sum1(i), [3, 6, 9], [0.015, None, 0.04], sigma=0.5)
    p.minimize(running=ca.sum1(new) + 0.01 * u**2, terminal=p.at(end, i[0]))
    return p
