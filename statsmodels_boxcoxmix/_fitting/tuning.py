"""The search's tuning constants. A *cost* is the work of one EM iteration for one run."""

# When two solutions are the same
SEARCH_TOL = 1e-5  # of the log-likelihood: enough to rank; only reported fits are polished
COARSE_TOL = 1e-4  # on the search's quadrature rule, before a finer one takes over
MIN_GAIN = 2e-3  # a smaller gain is the same local maximum, better converged
SAME_LOCATION = 0.15  # in errors of a group's mean; closer starts reach the same maximum
SAME_MASS, SAME_SCALE = 0.03, 0.05  # the same for masses, and for log σ and λ
RIDGE_DRIFT = 0.02  # of a mass's root, from one grid point of λ to the next

# Successive halving
EM_BURSTS = (5, 15)  # iterations before each cut: few rank the starts roughly, more finely
KEEP_ONE_IN = (3, 12)  # of the starts, at each cut; a Newton step costs many of EM's
SCOUTING_STEPS = 4  # Newton iterations that rank the starts of Gaussian effects, in place of EM
SCOUTING_TOL = 5e-3  # they run on a rough quadrature rule, which can resolve no less
RACE_STEPS = 25  # Newton iterations for a finalist; one that needs more is on a flat ridge
CLIMB_STEPS = 40  # the same for a leading solution, which deserves more
FIRST_STEPS = 60  # and for the final one, before slower means are tried
PROFILE_STEPS = 100  # and for a point of a profile
TASK_COST = 400_000  # of a worker's batch of runs, to outweigh sending it

# Effort and stopping
ROUND_COST = 500_000  # of a round's starts together, which keeps a round short
EXPENSIVE_RUN = 40_000  # a cost beyond which only leaders are polished, and rounds are few
MAX_ROUNDS = 80  # a backstop; patience ends a search long before
NEAR_TOP = 8.0  # a λ this far below the best log-likelihood may still hide the maximum
SMALL_SAMPLE = 6  # rows a parameter, below which narrow local maxima abound
MULTIMODAL_SAMPLE = 30  # below this, coefficients can line chance clusters up in many ways
FEW_HITS, MANY_HITS = 4, 12  # rediscoveries of the best: too few to trust it, enough to stop
ELITE_SIZE = 12  # runners-up kept as parents, since their variations may overtake the best
FRESH_SHARE = 0.3  # of a later round's starts; varying good solutions pays better

# Proposals
CANDIDATES = 24  # positions for a new point; EM moves it the rest of the way
SCATTER_SLOPE = 2.0  # in errors of a group's own slope, which is shrunk too far to start from
SCATTER_LOGIT = 30.0  # the steepest masses' logit to start from, for each standard deviation
RARE_LEVEL = 100  # a factor level with more groups than this finds its place unaided
MOST_SHIFTS = 100  # tried for each rare level; gaps between many points repeat

# Gaussian effects
CLEAR_SPREAD = 25.0  # a lead over the mass points' first round that their later rounds cannot close

# Large data
COSTLY_CELLS = 80_000  # of an evaluation, which then takes longer than the Python around it
SAMPLE_COST = 1200  # for each mass point in the first sample, which bears the whole search
GROWTH = 12  # each sample over the last, so that a few Newton steps bridge them
VARIATION_COST = 800_000  # of the variations tried on a larger sample, together
MANY_GROUPS = 2000  # from which on bins are worth making
VARIATIONS = 48  # of a solution, at most
ADAPTING = 0.02  # for each group: what other points may gain as the coefficients and λ adapt
CHANCE_GAIN = 3.0  # on a sample; a variation that gains less is no reason to try more
REINS = (2.0, 3.5, 6.0)  # limits to try on log odds that a sample has let run
SHOULDERS = (-10, -5, 5, 10)  # errors of λ from a sample's peak, where other maxima are sought
RIVALS = 4  # maxima that follow the best to the next sample, as a sample can misjudge rare groups
OTHER_MASS = 1.0  # a difference in a log mass that marks another maximum, whatever its λ
SAMPLE_TOL = 5e-3  # of a search on a sample, whose maxima are only starts
BRIDGE_TOL = 0.02  # on the way between samples; the next one moves the maximum by far more
PASSING_TOL = 1.0  # the same for one solution alone, which need not be ranked
FEW_LMBDAS = 3  # values, as a test asks for, which are each searched as a fit is
FAR_SHARE, FAR_TOL = 1e-3, 0.5  # of a profile's depth, and at most: a last step takes most of it
STILL_IN_REACH = 25.0  # with heavy tails, a sample's verdict on two maxima is off by about 10
