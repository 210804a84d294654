"""Choices that change how fast an answer is found, or which of two peaks, but not what counts as one."""

# Passes.
BLOCK_ROWS = 16384  # few enough to stay in cache between the steps of a pass, enough to hide the interpreter
BLOCK_NODES = 49152  # rows × nodes that quadrature holds at once
PATTERN_ROWS = 500  # that tell whether groups may repeat each other; with fewer groups, quadrature does not ask
KEPT_DERIVATIVES = 112  # blocks × derivatives of the family that a mode keeps for the gradient, at 130 kB each
# A design with more entries is stored in single precision. It is rounded after it is made orthonormal, so a badly
# scaled column suffers no more than any other: one part in 10⁷.
LARGEST_DOUBLE = 100_000_000
LARGEST_HESSIAN = 4_000_000  # columns² × parameters; with more, differences of the gradient beat the Hessian's formula
MOST_EFFECTS = 16  # for the same in a Gaussian model, whose formula holds a number for every four effects

# Steps.
MAX_ETA_STEP = 3.0  # the longest Newton step for η, in units of the distance over which W changes by a factor of e
LONGEST_STEP = 1.5  # in the coordinate of a variance or a dispersion
MAX_NEWTON_STEPS = 200
MAX_HALVINGS = 30
PATIENT_STEPS = 10  # toward a mode, after which those where h is not concave are stretched
DAMPINGS = tuple(4.0**n for n in range(1, 12))  # multiples of the prior precision, for an indefinite curvature
MAX_SEARCH_STEPS = 200
MAX_BACKTRACKS = 12
MAX_RESTARTS = 3  # of a search whose Hessian does not confirm it

# The scale of a variance's coordinate.
DWARFED = 30.0  # once the residual variance is so many times below the GLM's, a search checks the scales
RESIDUAL_NOISE = 0.01  # of the GLM's variance, for a covariance of the residuals. They have no noise of their own
SHAPE_NOISE = 0.2  # of 1 / df, for Student's t effects

# Starts.
START_SD = 0.5  # in the units of MAX_ETA_STEP
START_CURVE = 0.3  # in the same units, the SD of a smooth term's smoothest part
ROUGH = 0.1  # the decrement that is close enough for a start, and to compare two peaks
LEADING_SD = 2.0  # moderate SDs, up to which Laplace's optimum starts quadrature; the largest factor is allowed one
SAMPLE_BLOCKS = 8  # a large fit starts on a sample of at least so many blocks
LEAST_STRIDE, MOST_STRIDE = 4, 20  # that sample takes one block in so many
VAGUE = 0.5  # with this standard error, a family's coordinate is no guide for a start, and may have a second peak

# Laplace's second peak, for rare events.
FAR_SD, FAR_SHIFT = 7.5, 4.5  # roughly its σ, and the move of η from the first peak
RARE_SHARE = 0.15  # of the groups have an event; the two peaks are level at about 0.1
FAR_MARGIN = 0.45  # for each such group, the most that the far peak can rise above our guess at it

# Screening. Rank, separation and identifiability are first cleared on a sample of the rows.
SCREENING_ROWS = 4000  # at most, of those with an event, and as many again of those without
IDENTIFYING_ROWS = 1024
SAMPLE_GROWTH = 10
OUTLYING = 1e3  # an entry of the whitened X that is this large brings its row into the sample
FAR_MEAN = 3.0  # a GLM's probability that is this far from ½ has run away

# Profile intervals.
PROFILE_STIFFNESS = 30.0  # of the penalty that holds a parameter, relative to the likelihood's curvature
MAX_PROFILE_STEPS = 40

# The Laplace check.
CHECK_NODES = 7
SUSPECT_SD, SPARSE_SHARE = 1.0, 0.3  # a smaller factor with such an SD, and events in fewer of its levels, is warned of
