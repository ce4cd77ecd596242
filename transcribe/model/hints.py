"""What to try in place of a NumPy call that cannot work on symbols."""

from __future__ import annotations

BUILD_IT = "Build it from arithmetic, sum, @, tr.where and the elementary functions."
FILL_IT = "To fill an array with symbols, make it with np.zeros_like(y) in place of np.zeros(n)."
IN_PANDAS = "In place of frame @ x, write np.dot(frame, x), or declare the frame as a parameter."
_CHANGES = (
    "To limit a control's changes, declare it with max_step= or max_rate=; to price them, use "
    "p.variation(u). A state's slope is p.rate(x)."
)
_EXTREMES = "For the extremes over time, use p.peak and p.trough."

#: By NumPy's name. Most are what users try on a quantity, as if it were an array over time.
HINTS = {
    **dict.fromkeys(("diff", "ediff1d", "gradient"), _CHANGES),
    **dict.fromkeys(("trapezoid", "trapz"), "For an integral over time, use p.integral."),
    **dict.fromkeys(("ptp", "nanmax", "nanmin", "argmax", "argmin"), _EXTREMES),
    "copyto": FILL_IT,
}
