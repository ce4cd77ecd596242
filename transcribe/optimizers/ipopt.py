"""IPOPT, through CasADi, on a programme's own derivatives."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import Floats, numeric
from ..model.clock import Clock
from ..model.nlp import Nlp, Point
from .result import FAR, Ending, Options, Result

_ENDINGS: dict[str, Ending] = {
    "Solve_Succeeded": "converged",
    "Solved_To_Acceptable_Level": "converged",
    "Feasible_Point_Found": "converged",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "diverged",
    "Invalid_Number_Detected": "not a number",
    "Not_Enough_Degrees_Of_Freedom": "overdetermined",
}
#: The statuses that mean no more than that IPOPT did not get there.
_STALLS = (
    "Maximum_Iterations_Exceeded",
    "Restoration_Failed",
    "Search_Direction_Becomes_Too_Small",
    "Error_In_Step_Computation",
    "User_Requested_Stop",
)

#: After this many trial points outside a formula's domain, the optimum is taken to be there too.
_MOST_UNDEFINED = 400
#: With such multipliers for so many iterations, far from feasible, IPOPT only grows slower.
_HUGE_MULTIPLIER, _MOST_HUGE, _INFEASIBLE = 1e8, 15, 0.01
#: A cost that does not move for so many iterations has outlasted any one stage of the barrier.
_STAGNANT = 25
#: Beyond so many unknowns, the factorisation takes most of an iteration.
_LARGE = 2500

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or a stray ipopt.opt would change the answers
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,  # or controls would leave their bounds
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivtol": 1e-10,  # IPOPT raises it when it must; delayed pivots are what make MUMPS slow
    "mumps_pivot_order": 6,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,  # IPOPT still refines a step whose residual is large
    "diverging_iterates_tol": 1e13,
    "acceptable_iter": 8,
}


class _Function(ca.Callback):  # type: ignore[misc]
    """Python functions that fill a buffer of CasADi's each. ``errors`` collects what they raise."""

    def __init__(
        self,
        errors: list[BaseException],
        name: str,
        inputs: Sequence[ca.Sparsity],
        outputs: Sequence[ca.Sparsity],
        *functions: Callable[..., Any],
    ) -> None:
        super().__init__()
        self.inputs, self.outputs, self.functions, self.errors = inputs, outputs, functions, errors
        self.zeros = [np.zeros(each.nnz()) for each in inputs]
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return self.inputs[i]

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self.outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        try:
            given = zip(arguments, self.zeros, strict=True)
            arrays = [np.frombuffer(own) if own else zeros for own, zeros in given]
            for result, function in zip(results, self.functions, strict=True):
                if result:
                    np.frombuffer(result)[:] = function(*arrays)
        except BaseException as error:  # it must not pass through IPOPT, which would swallow it
            self.errors.append(error)
            for result in filter(None, results):
                np.frombuffer(result)[:] = 1
        return 0


def _sparsity(matrix: Any) -> ca.Sparsity:
    starts = np.searchsorted(matrix.columns, np.arange(matrix.shape[1] + 1))
    return ca.Sparsity(*matrix.shape, starts.tolist(), matrix.rows.tolist())


class _Run:
    """The programme that IPOPT is at work on, and the reasons to stop it."""

    def __init__(self, nlp: Nlp, clock: Clock, stagnation: float) -> None:
        self.stagnation, self.costs = stagnation, deque[float](maxlen=_STAGNANT)
        self.nlp, self.clock, self.diverging = nlp, clock, 0
        self.most_undefined = nlp.undefined + _MOST_UNDEFINED

    def hessian(self, z: Floats, cost: Floats, multipliers: Floats) -> Floats:
        huge = abs(multipliers).max(initial=0) > _HUGE_MULTIPLIER
        self.diverging = self.diverging + 1 if huge and self.nlp.violation(z) > _INFEASIBLE else 0
        if self.stagnation:
            self.costs.append(self.nlp.objective(z) if cost[0] else np.nan)
        return self.nlp.hessian(z, cost[0], multipliers)

    @property
    def stagnant(self) -> bool:
        return len(self.costs) == _STAGNANT and bool(np.ptp(self.costs) < self.stagnation)

    @property
    def undefined(self) -> bool:
        return self.nlp.undefined > self.most_undefined

    @property
    def halted(self) -> bool:
        hopeless = self.undefined or self.diverging > _MOST_HUGE
        return self.clock.over or self.nlp.abandoned or hopeless or self.stagnant


class Ipopt:
    """Keeps its last solver, which serves the next programme too if that has the same form."""

    def __init__(self) -> None:
        self._key: Any = None
        self._runs: list[_Run] = []
        self._errors: list[BaseException] = []

    def minimize(self, nlp: Nlp, start: Point, clock: Clock, asked: Options) -> Result:
        """Solve from a point, which is a warm start if it has multipliers."""
        if not len(start.z):
            return Result(start.z, np.zeros(nlp.sides.shape[1]), "converged", 0, True)
        given = {"x0": start.z, "lbx": nlp.bounds[0], "ubx": nlp.bounds[1]}
        given |= {"lbg": nlp.sides[0], "ubg": nlp.sides[1]}
        if start.rows is not None and start.bounds is not None:
            given |= {"lam_g0": start.rows, "lam_x0": start.bounds}
        options = _options(nlp, asked, "lam_g0" in given)
        matrices = nlp.jacobian_matrix, nlp.hessian_matrix
        key = options, [(m.shape, m.rows.tobytes(), m.columns.tobytes()) for m in matrices]
        self._runs[:], self._errors[:] = [run := _Run(nlp, clock, asked.stagnation)], []
        with np.errstate(all="ignore"):
            if key != self._key:
                self._key, self._solver = key, _solver(self._runs, self._errors, options)
            solver, _alive = self._solver
            found = solver(**{name: ca.DM(value.tolist()) for name, value in given.items()})
        self._runs.clear()
        if len(start.z) > _LARGE:  # its factors take too much memory to keep
            self._key = None
            del self._solver
        if self._errors:
            raise self._errors[0]
        stats = solver.stats()
        cause: Ending = (
            "not a number" if run.undefined else "stagnant" if run.stagnant else "stalled"
        )
        # Where IPOPT refuses to begin, CasADi's count is whatever was in memory.
        status, count = stats["return_status"], stats["iter_count"] if "iterations" in stats else 0
        ending = _ENDINGS.get(status, "stopped" if clock.over else cause)
        shifts = stats["iterations"]["regularization_size"] if count else []
        convex = count > 0 and not shifts[-1]
        unexpected = "" if status in (*_ENDINGS, *_STALLS) else status
        z, multipliers = numeric(found["x"]), numeric(found["lam_g"])
        return Result(
            z, multipliers, ending, count, convex, unexpected, int(np.count_nonzero(shifts))
        )


def _options(nlp: Nlp, asked: Options, warm: bool) -> dict[str, Any]:
    n, tight, monotone = nlp.bounds.shape[1], asked.tight, asked.monotone
    options: dict[str, Any] = _OPTIONS | {
        "max_iter": asked.iterations,
        "tol": 10 * tight,
        "constr_viol_tol": tight,
        "compl_inf_tol": tight,
        "acceptable_tol": 1e3 * tight,
        "acceptable_constr_viol_tol": 10 * tight,
        "acceptable_compl_inf_tol": 100 * tight,
    }
    options["mu_strategy"] = "monotone" if monotone else "adaptive"
    if not monotone:  # the monotone rule takes its floor from the tolerances
        options["mu_min"] = asked.least_mu
    if n > _LARGE and not monotone:
        # MUMPS is quicker with no zeros on the diagonal. Small programmes gain little, and on their
        # coarse pieces it would leave the multipliers at a switch off centre.
        options["perturb_always_cd"] = "yes"
    if (abs(nlp.bounds[np.isfinite(nlp.bounds)]) > FAR).any():
        options["bound_mult_init_method"] = "mu-based"  # or the first barrier would be as large
    if warm:
        options["warm_start_init_point"] = "yes"
        for what in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"):
            options[f"warm_start_{what}"] = asked.push
        options["warm_start_mult_bound_push"] = asked.push
        if monotone:  # the adaptive rule reads no first barrier, but takes it from the point
            options["mu_init"] = asked.push
    return options


def _solver(
    runs: list[_Run], errors: list[BaseException], options: dict[str, Any]
) -> tuple[ca.Function, object]:
    """A solver for whatever is first in ``runs``, and the functions that must outlive it."""
    nlp, dense = runs[0].nlp, ca.Sparsity.dense
    (m, n), none = nlp.jacobian_matrix.shape, ca.Sparsity(0, 0)
    point, one, rows = [dense(n), dense(0)], dense(1), dense(m)
    jacobian, hessian = _sparsity(nlp.jacobian_matrix), _sparsity(nlp.hessian_matrix)
    f, g = lambda z, _: runs[0].nlp.objective(z), lambda z, _: runs[0].nlp.constraints(z)
    parts: dict[str, Any] = {
        "nlp_f": (point, [one], f),
        "nlp_g": (point, [rows], g),
        "nlp_grad_f": (point, [one, dense(n)], f, lambda z, _: runs[0].nlp.gradient(z)),
        "nlp_jac_g": (point, [rows, jacobian], g, lambda z, _: runs[0].nlp.jacobian(z)),
        "nlp_hess_l": ([*point, one, rows], [hessian], lambda z, _, *y: runs[0].hessian(z, *y)),
    }
    functions = {name: _Function(errors, name, *part) for name, part in parts.items()}
    unread = [none] * ca.nlpsol_n_out()
    stop = _Function(errors, "stop", unread, [one], lambda *_: bool(errors) or runs[0].halted)
    x, p = ca.MX.sym("x", n), ca.MX.sym("p", 0)
    problem = {"x": x, "p": p, "f": functions["nlp_f"](x, p), "g": functions["nlp_g"](x, p)}
    settings = {
        "ipopt": options,
        "cache": functions,
        "iteration_callback": stop,
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        "inputs_check": False,
    }
    return ca.nlpsol("solver", "ipopt", problem, settings), (functions, stop)
