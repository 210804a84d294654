"""How exact an answer must be. These decide the estimates' digits and the status; `heuristics` decide only the path.

A *decrement* is gᵀI⁻¹g, for a gradient g and minus the Hessian I. It is the squared distance to the optimum in standard
errors, so it means the same for a hundred rows and for ten million.
"""

# The search for the parameters.
CLOSE = 1e-7  # the decrement at which it stops; a last Newton step then leaves about its square
CONVERGED = 1e-5  # the decrement that the measured Hessian must confirm
DIFFERENCE = 3e-4  # the step for differencing gradients, in standard errors
DOUBTFUL_INFLATION = 300.0  # of a parameter's variance by the others; beyond it the Hessian is measured with care
FLAT_INFLATION = 1e6  # beyond this the objective is flat in some direction
FLAT_SE = 1e3  # and so it is along a log-variance or log-dispersion that has this standard error

# The mode of the random effects, within each evaluation.
TIGHT, LOOSE = 1e-13, 1e-2  # the range of its decrement, which tightens near the optimum
STALLED_BELOW = 1e-7  # a decrement this small that has stopped falling is rounding error
ROUNDING = 1e-12  # of h, relative to its size
CENTRE = 1e-5  # SDs, for a quadrature rule's centre; the step is still taken, which leaves an error of its square

# The iterative solver, whose answer has a Monte Carlo error.
MONTE_CARLO_LIMIT = 0.1  # standard errors; a larger error is warned of
MONTE_CARLO_AIM = 0.05  # probes are added down to this, since the error is itself estimated
EFFECTS_SE_AIM, EFFECTS_SE_LIMIT = 0.01, 0.02  # the same for the largest relative error of a random effect's SE
SLACK = 1e3  # multiplies CLOSE and CONVERGED, and the square of DIFFERENCE
FINEST = 1e-8  # takes the place of TIGHT
VALUE_NOISE = 0.3  # for each standard error moved, by how much the value may disagree with the gradient

# iGLM.
FIXED_POINT = 1e-10  # the decrement at which Broyden's method stops
SETTLED = 1e-4  # one more alternation may change a variance by this share at most

# The range of a variance. `covariance.base` has its FLOOR.
RESIDUAL_FLOOR = 1e-6  # a Gaussian residual's FLOOR; its gradient has a rounding error of 1e-16 over its square
CEILING = 1e4  # times a moderate variance; a search that gets there has run away
NORMAL_SHAPE = 1e6  # the degrees of freedom at which Student's t effects are normal

# What the data cannot estimate.
ALIAS = 1e-7  # the share of a column's length that earlier columns must leave unexplained, as in R's lm
PERFECT_FIT = 1e-6  # a row whose score is smaller may be separated
SATURATED = 100.0  # a row whose η is this far toward its outcome adds nothing, whatever its random effects
SUSPECT_SE = 5.0  # of a whitened coefficient; with a larger one, a search may have run off to infinity
RUNAWAY_SE = 300.0  # with this one it has
SINGULAR_MODE = 10.0  # an effect's variance under H⁻¹ over its prior one, at which a search has met a pole of log det H
SAME_PEAK = 1e-3  # a fit at a limit may have a log-likelihood so much lower than the search that ran toward it
SPANNED = 1e-6  # the share of a variance component that the fixed terms must leave
CONFOUNDED = 1e-10  # the share of its square that the other components must leave
CANCELLATION = 1e-6  # the share of a Gaussian cross-product that must survive the elimination, or the rows are used
HESSIAN_CANCELLATION = 1e-4  # the same for the formula of the Hessian, or differences of the gradient are used

# Profile intervals.
PROFILE = 0.03  # in the root of the likelihood ratio, for the last point; a Newton step then leaves about its cube
PROFILE_DECREMENT = 1e-3  # of each point's search, which is then corrected to first order
UNBOUNDED = 1e4  # standard errors; a limit that lies further out is infinite
UNBOUNDED_SD = 15.0  # moderate SDs; so is one whose profile takes an SD this far, above the maximum or by level

# The Laplace check.
TOLERATED_SHIFT = 0.5  # standard errors by which quadrature may move an estimate
