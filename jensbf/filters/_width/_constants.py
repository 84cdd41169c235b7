"""The search's constants and their reasons, chosen on `scripts/widths.py tuning` and on `qg` with tuning seeds."""

# The score
PLACES = 64  # More would steady a width that the small steps steady anyway.
MOST_VARIANCE = 1e3  # In units of a reading's noise. A sharper one scores alike, and would use up float32's digits.

# Its minimum
RUNGS, RANGE = 16, 1e3  # The first cycle tries many widths: the score can fall again where readings outnumber members.
APART = 1.2  # Later cycles try this factor below and above.
FIRST_STEP, LAST_STEP = 0.5, 0.02  # Of the log of the width. It falls as 1 / cycles.
HASTE = 0.3  # The step grows toward this while the moves keep one direction.
CLEARLY = 1.5  # In standard errors: by how much the readings must prefer a narrower width to overrule the members.
RENEWAL = 0.1  # The share of a running mean that each cycle renews.

# From that to the filter's width
WEAK_POWER, WEAKEST = 0.3, 0.1  # Weak updates build on one another, so the members know more than a random sample.
BUILD_UP = 0.02  # That takes many cycles, and too wide a taper collapses an ensemble that is still converging.
FADE, MOST_SURPRISE, MOST_NARROWING = 0.97, 16.0, 3.0  # Errors that the spread does not show call for a narrower one.
MOST_EVIDENCE = 2.0  # One cycle counts like at most this many sharp readings, since its readings share an error.
LEAST_GROWTH = 0.15  # The width may always grow by this much in a cycle. Moving sensors are searched no further.

# Limits
SPANS, EXACT_SPANS = 4.0, 1e4  # At these multiples of the domain's span the taper is above 0.9, or is 1 to rounding.
NEAR_CAP = 0.95
