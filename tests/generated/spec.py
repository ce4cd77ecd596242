"""A problem and its known answer as plain NumPy, in natural units, with time starting at zero.

A formula takes one argument, with the states, controls, variables, parameters, ``t`` and ``tf`` as
attributes. They are arrays for the judge and symbols for the solver.
"""

from collections.abc import Callable
from dataclasses import dataclass, field


def zero(z):
    return 0.0


def evaluated(side, z):
    """A number or a formula at ``z``."""
    return side(z) if callable(side) else side


@dataclass(frozen=True)
class Limit:
    """Sides for the state, control or variable ``of``: each a number, a formula or None.

    A side is zero throughout or stays clear of zero, so that its size is beyond dispute.
    """

    of: str
    lower: float | Callable | None = None
    upper: float | Callable | None = None
    at_end: bool = False
    #: Windows, whose ends are numbers or formulas. One of no length is stated with ``p.at``.
    during: tuple = ()
    #: Whether the windows are stated by a side that is infinite outside them.
    by_infinity: bool = False

    @property
    def sides(self):
        """Each side, with the sign that makes ``sign * (value - side)`` the excess."""
        both = ((-1, self.lower), (1, self.upper))
        return [(sign, side) for sign, side in both if side is not None]


@dataclass(frozen=True)
class Measure:
    """The "peak", "trough" or "variation" of a state or a control, for the terminal cost."""

    kind: str
    of: str
    power: float = 1


@dataclass(frozen=True)
class Gradual:
    """A control's limits on change, and its value before the start."""

    max_rate: float | None = None
    max_step: float | None = None
    initial: float | None = None
    levels: tuple = ()
    min_dwell: float | None = None
    max_changes: int | None = None


@dataclass(frozen=True)
class Delay:
    """A formula of states and controls as it was earlier, ``by`` a number or a formula."""

    of: Callable
    by: float | Callable
    #: A number, or a function of the earlier time.
    history: float | Callable | None = None


@dataclass(frozen=True)
class Jump:
    """At each of some times, numbers or formulas, states take the values in the dict ``new``."""

    times: tuple
    new: Callable


@dataclass(frozen=True)
class Roots:
    """Algebraic unknowns. The solver gets the ``residuals``, and the judge their closed form."""

    guesses: dict = field(default_factory=dict)
    residuals: Callable = lambda z: []
    solved: Callable = lambda z: {}
    #: Whether they are declared as one vector.
    vector: bool = False
    #: Whether there are other solutions, so that the guess matters.
    several: bool = False


@dataclass(frozen=True)
class Spec:
    """A cost to minimise. Limits named "x.bounds" and "x.final" are part of x's declaration."""

    horizon: float  # the optimal one, if it is free
    initial: dict  # by state: a number, or a formula of the parameters
    controls: dict  # by control: its number of equal pieces, or None if it is free
    rates: Callable  # gives a dict by state
    running: Callable = zero
    terminal: Callable = zero
    limits: dict = field(default_factory=dict)
    parameters: dict = field(default_factory=dict)
    variables: tuple = ()
    free_time: tuple | None = None
    #: States that keep their sign through powers of ten. All others are of the order of one.
    amounts: tuple = ()
    #: For the judge alone: times at which the data jump or kink, and times that resolve a pulse.
    marks: tuple = ()
    #: For the judge alone: equal steps that resolve the rest.
    steps: int = 256
    #: By name, as further attributes of the terminal cost's argument; and by control.
    measures: dict = field(default_factory=dict)
    gradual: dict = field(default_factory=dict)
    #: For the judge alone: the variables that are times.
    times: tuple = ()
    #: By name, as further attributes of a formula's argument.
    delays: dict = field(default_factory=dict)
    jumps: tuple = ()
    roots: Roots = field(default_factory=Roots)

    @property
    def levels(self):
        """By control, for those that have any."""
        return {name: rules.levels for name, rules in self.gradual.items() if rules.levels}


@dataclass(frozen=True)
class Plan:
    """A policy. ``controls`` and ``states`` map an array of times to a dict of arrays."""

    controls: Callable
    breaks: tuple = ()
    variables: dict = field(default_factory=dict)
    #: Needed only where no open-loop simulation can follow the policy.
    states: Callable | None = None


@dataclass(frozen=True)
class Truth:
    """The global optimum, or the least relaxations and the policy that comes closest."""

    cost: float
    plan: Plan
    prices: dict = field(default_factory=dict)
    sensitivities: dict = field(default_factory=dict)
    #: For every limit that would make the problem feasible if it alone were loosened.
    relaxations: dict = field(default_factory=dict)
    #: The part of the cost that a policy can change, where that is not all of it.
    changeable: float | None = None
    #: The optimum with levels relaxed to their range, where that problem is convex.
    bound: float | None = None
    #: False with levels and an optimised time, where the best may be called only "feasible".
    provable: bool = True

    @property
    def feasible(self):
        return not self.relaxations

    @property
    def stake(self):
        """What an error in the cost is measured against."""
        return abs(self.cost) if self.changeable is None else self.changeable
