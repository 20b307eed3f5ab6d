"""The forward-reverse engine, for transitions: intervals between fully known states.

Paths run forward from a transition's first state and in reverse from its last. Pairs that meet are bridges, and their
summed weight estimates its probability (the paper's section 2.3). `proposals` says how to draw the halves, `pilot`
picks among proposals, `banks` draws and weighs them, and `engine` manages all that within a budget. `published` is the
paper's own E-step.
"""
