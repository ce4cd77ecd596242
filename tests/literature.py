"""Problems that are not among the classics, typed as a user would, with independent optima.

Those without a closed form are the values commonly quoted, not copied from the named originals.
"""

from math import log, pi, sqrt, tanh

import numpy as np

import transcribe as tr

#: By name: the builder, the optimal cost, and the relative accuracy to which that is known.
LITERATURE = {}


def known(cost, rtol=1e-5):
    def register(build):
        LITERATURE[build.__name__] = (build, cost, rtol)
        return build

    return register


@known(sqrt(pi / 32.174))  # a cycloid
def brachistochrone():
    p = tr.Problem(tr.FreeTime(0, 10))
    p.state("x", initial=0, final=1)
    p.state("y", initial=0)
    v, angle = p.state("v", initial=0), p.control("angle", bounds=(-pi / 2, pi / 2))
    p.dynamics(x=v * np.cos(angle), y=v * np.sin(angle), v=32.174 * np.sin(angle))
    p.minimize(p.tf)
    return p


@known(1.8016031)  # Dymos' first example
def brachistochrone_to_a_point():
    p = tr.Problem(tr.FreeTime(0.5, 10))
    p.state("x", initial=0, final=10)
    p.state("y", initial=10, final=5)
    v, angle = p.state("v", initial=0), p.control("angle", bounds=(0.01, 3.13))
    p.dynamics(x=v * np.sin(angle), y=-v * np.cos(angle), v=9.80665 * np.cos(angle))
    p.minimize(p.tf)
    return p


@known(1.01283691)  # COPS 3
def rocket():
    p = tr.Problem(tr.FreeTime(0, None))
    h, v = p.state("h", initial=1, bounds=(1, None)), p.state("v", initial=0, bounds=(0, None))
    m = p.state("m", initial=1, final=0.6, bounds=(0.6, 1))
    thrust = p.control("thrust", bounds=(0, 3.5))
    drag = 310 * v**2 * tr.exp(-500 * (h - 1))
    p.dynamics(h=v, v=(thrust - drag) / m - 1 / h**2, m=-thrust / 0.5)
    p.maximize(p.final(h))
    return p


@known(0.554571)  # COPS 3
def particle_steering():
    p = tr.Problem(tr.FreeTime(0, None))
    p.state("x", initial=0)
    p.state("y", initial=0, final=5)
    vx, vy = p.state("vx", initial=0, final=45), p.state("vy", initial=0, final=0)
    u = p.control("u", bounds=(-pi / 2, pi / 2))
    p.dynamics(x=vx, y=vy, vx=100 * tr.cos(u), vy=100 * tr.sin(u))
    p.minimize(p.tf)
    return p


@known(9.14093)  # COPS 3
def robot_arm():
    p = tr.Problem(tr.FreeTime(0, None))
    q = p.state(
        "q",
        initial=[4.5, 0, pi / 4],
        final=[4.5, 2 * pi / 3, pi / 4],
        bounds=([0, -pi, 0], [5, pi, pi]),
        size=3,
    )
    w, u = p.state("w", initial=0, final=0, size=3), p.control("u", bounds=(-1, 1), size=3)
    inertia = ((5 - q[0]) ** 3 + q[0] ** 3) / 3
    p.dynamics(q=w, w=u / [5, inertia * tr.sin(q[2]) ** 2, inertia])
    p.minimize(p.tf)
    return p


@known(-0.04805569)  # COPS 3
def catalyst_mixing():
    p = tr.Problem(1)
    a, b, u = p.state("a", initial=1), p.state("b", initial=0), p.control("u", bounds=(0, 1))
    p.dynamics(a=u * (10 * b - a), b=u * (a - 10 * b) - (1 - u) * b)
    p.minimize(p.final(a + b) - 1)
    return p


@known(1248.03)  # Bulirsch and others, in Betts' form
def hang_glider():
    p = tr.Problem(tr.FreeTime(10, 200))
    x = p.state("x", initial=0)
    p.state("y", initial=1000, final=900)
    vx = p.state("vx", initial=13.227567500, final=13.227567500)
    vy = p.state("vy", initial=-1.2875005200, final=-1.2875005200)
    c = p.control("c", bounds=(0, 1.4))
    r = (x / 100 - 2.5) ** 2
    w = vy - 2.5 * (1 - r) * tr.exp(-r)
    k = 0.5 * 1.13 * 14 * tr.sqrt(vx**2 + w**2) / 100
    drag = 0.034 + 0.069662 * c**2
    p.dynamics(x=vx, y=vy, vx=-k * (c * w + drag * vx), vy=k * (c * vx - drag * w) - 9.80665)
    p.maximize(p.final(x))
    return p


@known(2 * sqrt(17))  # fall freely, then brake in full
def moon_lander():
    p = tr.Problem(tr.FreeTime(0, None))
    p.state("h", initial=10, final=0, bounds=(0, None))
    v, u = p.state("v", initial=-2, final=0), p.control("u", bounds=(0, 3))
    p.dynamics(h=v, v=u - 1.5)
    p.minimize(p.integral(u))
    return p


@known((10 + sqrt(101)) / 2)  # the Riccati equation
def unstable_regulator():
    p = tr.Problem(10)
    x, u = p.state("x", initial=1), p.control("u")
    p.dynamics(x=10 * x + u)
    p.minimize(p.integral(x**2 + u**2) / 2)
    return p


@known(0.6108, 1e-4)  # Ray (1981)
def batch_reactor():
    p = tr.Problem(1)
    a, b, T = p.state("a", initial=1), p.state("b", initial=0), p.control("T", bounds=(298, 398))
    first, second = 4000 * tr.exp(-2500 / T) * a**2, 620_000 * tr.exp(-5000 / T) * b
    p.dynamics(a=-first, b=first - second)
    p.maximize(p.final(b))
    return p


def _rayleigh(final):
    p = tr.Problem(4.5)
    x, v = p.state("x", initial=-5, final=final), p.state("v", initial=-5, final=final)
    u = p.control("u")
    p.dynamics(x=v, v=-x + v * (1.4 - 0.14 * v**2) + 4 * u)
    p.minimize(p.integral(u**2 + x**2))
    return p


@known(44.72094)  # Maurer and Augustin, in Betts' form
def rayleigh_bounded():
    p = _rayleigh(0)
    p.subject_to(tr.between(-1, p["u"], 1))
    return p


@known(44.8044)  # the same sources
def rayleigh_mixed():
    p = _rayleigh(None)
    p.subject_to(p["u"] + p["x"] / 6 <= 0)
    return p


@known(0.16982, 1e-4)  # Jacobson and Lele
def moving_ceiling():
    p = tr.Problem(1)
    x, v, u = p.state("x", initial=0), p.state("v", initial=-1), p.control("u")
    p.dynamics(x=v, v=u - v)
    p.subject_to(v <= 8 * (p.t - 0.5) ** 2 - 0.5)
    p.minimize(p.integral(x**2 + v**2 + 0.005 * u**2))
    return p


@known(12.873885)  # Betts; the algebraic variable is a control under a path equality
def pendulum_dae():
    p = tr.Problem(3)
    x, y = p.state("x", 1, 0, bounds=(-5, 5)), p.state("y", 0, bounds=(-5, 5))
    v, w = p.state("v", 0, 0, bounds=(-5, 5)), p.state("w", 0, bounds=(-5, 5))
    u, z = p.control("u"), p.control("z", bounds=(-1, 15))
    p.dynamics(x=v, y=w, v=-2 * z * x + u * y, w=-9.81 - 2 * z * y - u * x)
    p.subject_to(v**2 + w**2 - 2 * z - 9.81 * y == 0)
    p.minimize(p.integral(u**2))
    return p


@known(1.34408)  # Sager's Lotka-Volterra fishing problem, relaxed
def fishing():
    p = tr.Problem(12)
    x, y, u = p.state("x", initial=0.5), p.state("y", initial=0.7), p.control("u", bounds=(0, 1))
    p.dynamics(x=x - x * y - 0.4 * x * u, y=x * y - y - 0.2 * y * u)
    p.minimize(p.integral((x - 1) ** 2 + (y - 1) ** 2))
    return p


@known(32.6936, 1e-4)  # Park and Ramirez
def secreted_protein():
    p = tr.Problem(15)
    a, b, cells, sugar, volume = (
        p.state(name, value) for name, value in zip("abcsv", (0, 0, 1, 5, 1), strict=True)
    )
    dilution = p.control("feed", bounds=(0, 2)) / volume
    growth = 21.87 * sugar / ((sugar + 0.4) * (sugar + 62.5))
    p.dynamics(
        a=4.75 * growth / (0.12 + growth) * (b - a) - dilution * a,
        b=sugar * tr.exp(-5 * sugar) / (0.1 + sugar) * cells - dilution * b,
        c=(growth - dilution) * cells,
        s=-7.3 * growth * cells + dilution * (20 - sugar),
        v=p["feed"],
    )
    p.maximize(p.final(a * volume))
    return p


@known(5.458, 1e-3)  # Bryson and Ho
def zermelo():
    p = tr.Problem(tr.FreeTime(1, 20))
    p.state("x", initial=3.66, final=0)
    y, heading = p.state("y", initial=-1.86, final=0), p.control("heading", bounds=(0, 2 * pi))
    p.dynamics(x=tr.cos(heading) - y, y=tr.sin(heading))
    p.minimize(p.tf)
    return p


@known(2 * sqrt(3) + pi / 3)  # two tangents and an arc
def around_a_disc():
    p = tr.Problem(tr.FreeTime(1, 20))
    x = p.state("x", initial=[-2, 0], final=[2, 0], size=2)
    v = p.control("v", size=2)
    p.dynamics(x=v)
    p.subject_to(v @ v <= 1, name="speed")
    p.subject_to(x @ x >= 1, name="disc")
    p.minimize(p.tf)
    return p


def _sir(most=0.5, seed=0.01, N=1):
    p = tr.Problem(100)
    S, I, _ = p.state("S", N - seed), p.state("I", seed), p.state("R", 0)
    new = (1 - p.control("u", bounds=(0, most))) * 0.5 * S * I / N
    p.dynamics(S=-new, I=new - 0.25 * I, R=0.25 * I)
    return p


@known(0.5949025)  # the classic sir_lockdown, with an invariant stated as a constraint
def redundant_equality():
    p = _sir()
    p.subject_to(p["S"] + p["I"] + p["R"] == 1)
    p.subject_to(p.integral(p["u"]) <= 10)
    p.minimize(p.initial(p["S"]) - p.final(p["S"]))
    return p


@known(1 - (1 + log(1.485)) / 1.5)  # the peak of SIR under constant control
def lowest_peak():
    p = _sir(most=0.25)
    peak = p.variable("peak")
    p.subject_to(p["I"] <= peak)
    p.minimize(peak)
    return p


@known(2.0)  # full thrust and full brake, switching on a break
def stepped_control_in_free_time():
    p = tr.Problem(tr.FreeTime(0.5, 10))
    p.state("x", initial=1, final=0)
    v = p.state("v", initial=0, final=0)
    p.dynamics(x=v, v=p.control("u", bounds=(-1, 1), grid=tr.PiecewiseConstant(every=0.25)))
    p.minimize(p.tf)
    return p


@known(2 + 4 / 3)  # 1 by t = 1, 2 more by t = 2, then 4 at speed 3
def speed_limits_in_free_time():
    p = tr.Problem(tr.FreeTime(0.1, 20))
    p.state("x", initial=0, final=7)
    limit = p.signal("limit", [0, 1, 2, 5], [1, 2, 3, 0.5], interpolation="step")
    p.dynamics(x=limit * p.control("u", bounds=(0, 1)))
    p.minimize(p.tf)
    return p


@known(1.0)  # the data come from the model, with k = 0.7 and x(0) = 2
def fit_to_data():
    p = tr.Problem(5)
    times = np.linspace(0, 5, 51)
    data = p.signal("data", times, 2 * np.exp(-0.7 * times), interpolation="cubic")
    x = p.state("x")
    p.dynamics(x=-p.variable("k") * x)
    p.minimize(1 + p.integral((x - data) ** 2))
    return p


@known(3 - sqrt(5))  # thrust, coast, brake
def least_fuel():
    p = tr.Problem(3)
    p.state("x", initial=0, final=1)
    v, u = p.state("v", initial=0, final=0), p.control("u", bounds=(-1, 1))
    p.dynamics(x=v, v=u)
    p.minimize(p.integral(abs(u)))
    return p


@known(10 * log(0.1) + 0.05 * 50)  # consumption grows at the rate of interest
def cake_with_interest():
    p = tr.Problem(10)
    k, c = p.state("k", initial=1, final=0), p.control("c", bounds=(0, None))
    p.dynamics(k=0.05 * k - c)
    p.maximize(p.integral(tr.log(c)))
    return p


@known(tanh(1) / 2, 1e-4)  # the scalar regulator, behind a lag of a microsecond
def stiff_actuator():
    p = tr.Problem(1)
    x, z, u = p.state("x", initial=1), p.state("z", initial=0), p.control("u")
    p.dynamics(x=z, z=1e6 * (u - z))
    p.minimize(p.integral(x**2 + u**2) / 2)
    return p


@known(0.9205314414730)  # the MISER3 manual's interior-point problem, with the point as a signal
def interior_point():
    p = tr.Problem(1)
    x, u = p.state("x", initial=1, final=0.75), p.control("u", bounds=(-1, 1))
    p.dynamics(x=u)
    p.subject_to(p.integral(tr.where(p.t < 0.75, u, 0)) == -0.1)
    p.minimize(p.integral(x**2 + u**2))
    return p


@known(28.630408)  # Fleming, Sekhavat and Ross, in Betts' form; turning on one axis is a saddle
def reorientation():
    p = tr.Problem(tr.FreeTime(1, 50))
    q = p.state("q", initial=0, final=[np.sin(np.radians(75)), 0, 0], size=3)
    r, w = p.state("r", initial=1), p.state("w", initial=0, final=0, size=3)
    torque, inertia = p.control("torque", bounds=(-50, 50), size=3), np.array([5621, 4547, 2364])

    def cross(a, b):
        return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]

    p.dynamics(
        q=(r * w + cross(q, w)) / 2, r=-(w @ q) / 2, w=(torque - cross(w, inertia * w)) / inertia
    )
    p.minimize(p.tf)
    return p


@known(20841, 1e-4)  # Chen and Hwang; the sugar runs out next to a pole, and has no bound
def ethanol():
    p = tr.Problem(tr.FreeTime(20, 100))
    X, S, P, V = (p.state(name, value) for name, value in zip("XSPV", (1, 150, 0, 10), strict=True))
    feed = p.control("feed", bounds=(0, 12))
    growth, making = 0.408 / (1 + P / 16) * S / (0.22 + S), S / (1 + P / 71.5) / (0.44 + S)
    p.dynamics(
        X=(growth - feed / V) * X,
        S=feed * (150 - S) / V - 10 * growth * X,
        P=making * X - feed * P / V,
        V=feed,
    )
    p.subject_to(p.final(V) <= 200)
    p.maximize(p.final(P * V))
    return p
