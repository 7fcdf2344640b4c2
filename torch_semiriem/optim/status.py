"""Why a solver stopped."""

import enum


class Status(enum.IntEnum):
    """Where a solver stands. Only `CONVERGED` is a success; as in SciPy, it is 0.

    Attributes:
        CONVERGED: The Riemannian gradient's norm is at most `tol`.
        RUNNING: The solver has not stopped.
        STALLED: No step lowers the cost or the gradient any further.
        UNBOUNDED: The cost seems to have no minimum.
        MAX_ITER: `minimize` has used its iterations.
        STOPPED: The callback of `minimize` raised `StopIteration`.
    """

    CONVERGED = 0
    RUNNING = 1
    STALLED = 2
    UNBOUNDED = 3
    MAX_ITER = 4
    STOPPED = 5

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The gradient's norm is at most tol.",
    Status.RUNNING: "The solver has not stopped.",
    Status.STALLED: (
        "No step makes progress, though the gradient's norm is above tol. If that norm is small, "
        "rounding is the limit: raise tol or use float64. If not, the cost may have a kink, a "
        "wrong gradient (see check_gradient), or no minimum where it is finite."
    ),
    Status.UNBOUNDED: (
        "The cost seems to have no minimum: it fell past any plausible value, or led a point away "
        "to the limit of its dtype's numerical range. Check its sign, or add a penalty."
    ),
    Status.MAX_ITER: "The iterations are used up. Continue from x, or raise max_iter.",
    Status.STOPPED: "The callback raised StopIteration.",
}
