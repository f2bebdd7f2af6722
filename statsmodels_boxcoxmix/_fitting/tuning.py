"""The tolerances and limits that several stages of the search share.

Tolerances are differences in the log-likelihood.
"""

SEARCH_TOL = 1e-5  # enough to rank solutions; only the reported one is converged further
MIN_GAIN = 2e-3  # a solution that gains less is the same local maximum, better converged
ROUGH_TOL = 5e-3  # on a subsample, or with few quadrature nodes, where maxima are only starts
START_TOL = 0.02  # for a solution that is about to be refitted on more data or more nodes
CHANCE_GAIN = 3.0  # a lead on a subsample that may be no more than sampling error
STILL_IN_REACH = 25.0  # a solution this far behind on a subsample may yet win on all the data

EM_BURSTS = (5, 15)  # EM iterations before the first and the second cut of the starts
RACE_STEPS = 25  # Newton iterations for a start; one that needs more is on a flat ridge
CLIMB_STEPS = 40  # Newton iterations for a leading solution
PROFILE_STEPS = 100  # Newton iterations for a point of a profile

# Above this `Problem.cost`, only the leading starts get Newton steps, and rounds are few.
EXPENSIVE_RUN = 40_000
