"""The likelihood of the data, from several kinds of `engine`.

`states` solves the master equation, `bridges` joins forward and reverse paths between known states, and `particles`
filters sequences with hidden or noisy counts. `choice` gives each piece of the data its engine, and each engine returns
an `evaluation`: the value, the score, the information and their Monte Carlo errors.
"""
