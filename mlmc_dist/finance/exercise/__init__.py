"""Early exercise, priced between a lower and an upper bound.

`stopping` and `chain` pose the problem. The default method fits a `value` function (`value_fit`)
on a `basis`, at the states of a `design`: a `lattice` for one asset, and a `scatter` for several.
`bounds_sampler` takes both bounds from it, and `ladder` lists the finer fits that a run may try.
`jain` has the other two methods.
"""
