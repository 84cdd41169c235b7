"""HybridBridge's constants, under the step that uses them, each with its reason.

The values were chosen on the benchmarks of docs/methods/benchmarks.md, with other seeds than those reported.
"""

# 1. Budget
SCORE_MEMORY = 0.98  # One cycle's skewness is mostly sampling noise; about 50 cycles' is not.
CHANCE_SCORE = 0.25  # Below this the weights' noise costs more than they bring, so the bridge rests.
LINEAR_SCORE = 2.0  # A linear step keeps a chance shape from cycle to cycle, so it does not average out.
BEND_SCORE = 1.0  # For each member. A parabola gives 3, but a few probes measure it roughly.
SPENDING = 0.36  # The kept fraction of the members is 1 / (1 + (SPENDING × score)²).
SIZE_PER_LOG_MEMBER, LARGEST_FLOOR = 3.3, 0.75  # Fewer effective members give no usable variance.

# 2. Split
SHARPNESS = 0.6  # An observation far sharper than the spread would spend the whole budget alone.
TUNED_MEMBERS = 40  # Above this size, the corrections for small ensembles fade.

# 3. Bridge
STATE_SHARE = 0.15  # The rest of the cost is shared with the neighbours, which keeps a field smooth.
NEAREST_OBSERVATIONS = 16  # Further ones have little taper, and only add to the cost's time.
NO_TRANSPORT, ONE_ITERATION = 0.97, 0.9  # Kept fractions above which the plan is close to its first guess.
ITERATIONS = 6  # Step 4 restores the moments, so Sinkhorn's iteration need not converge.
MEMBERS_AT_FULL_EPSILON = 100  # Each doubling resolves finer structure, and halves ε.

# 5. Kalman step
GROSS_ERROR = 6.0  # A larger standardised innovation would throw the members off the attractor.
LEAST_VARIANCE = 0.01  # Below it, float32 quadrature cannot tell the posterior from the forecast.
LEAST_PRECISION = 0.02  # A heavy tail can widen the posterior, which no Gaussian observation does.
NOISE_WIDTH = 1.2  # The nodes around the observation reach a little into the noise's tails.

# 6. Inflation
BASE_COEFFICIENT, BASE_MEMBERS = 0.1, 20  # What sampling error takes at this size, before any innovation is seen.
SLOW_MEMORY, SLOW_GAIN = 0.98, 0.15  # Learns a lasting lack of spread.
FAST_MEMORY, FAST_GAIN = 0.7, 0.3  # Answers a burst of error within a few cycles.
SHARED_GAIN, LARGEST_SHARED = 1.5, 0.3  # A whole field's innovations are steadier, so they may steer harder.
ENOUGH_INFORMATION = 8.0  # With this much, each place steers itself.
PRIOR_INFORMATION = 20.0  # Keeps the first few innovations from steering.
WANTED_SURPLUS = 0.1  # Too little spread loses the signal, while too much costs little.
LARGEST_COEFFICIENT, LARGEST_ALARM = 1.5, 0.5  # Unbounded inflation would blow the model up.
ALARM, ALARM_GAIN = 4.0, 0.05  # A surprise of this many standard deviations is no longer chance.
LASTING_SURPRISE = 2.5  # Where no sampling error takes variance, a smaller surprise is left to chance.
MEMBERS_REDRAWN = 12  # Enough mixing to keep outliers from growing, and little enough to keep modes.
