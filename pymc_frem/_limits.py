"""Sizes past which input is refused at once. docs/limits.md lists them for users."""

MODEL_BYTES = 20_000_000
TABLE_BYTES = 200_000_000
REACTIONS = 2_000
SPECIES = 1_000
LABELS = 1_000  # of one index
ENTRIES = 200_000  # such as I[child], each time that one stands in a model that is written out, or among its constants
EXPRESSION_DEPTH = 100
EXPRESSION_TOKENS = 5_000
REACTANT_ORDER = 100
COUNT = 10**15  # counts are held as doubles, which are exact up to 9e15
SIMULATED_VALUES = 500_000_000
POSTERIOR_VALUES = 100_000_000  # draws times parameters, in a fit's result
BRIDGE_EVENTS = 100_000_000
EXACT_STATES = 1_000_000  # in one interval
EXACT_WORK = 2.5e8  # states times steps times reactions in one interval, which is about a second for each solution
EXACT_TOTAL_WORK = 3e10  # the same over all intervals
EXACT_HELD = 150_000_000  # states times reactions, over all intervals
INITIAL_COUNTS = 1_000_000  # that the distribution of one species' initial count may spread over
STATIONARY_STATES = 100_000  # over which a stationary law may spread
CHANGES = 1_000_000  # times at which one line may change the counts, over all paths
WRITTEN_OUT = 5_000_000  # rows that weighted paths may stand for, where each must be simulated by itself
FIXED_STEPS = 5_000_000  # of a model with `step:`, over all paths of the data
