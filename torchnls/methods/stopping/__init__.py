"""The stopping tests, which run inside the iteration on either engine.

Each gives a `Status`, or one of the codes beside it, and the `Ending` that says why. `DOUBTFUL` leaves the verdict to
`driver/verdict/`.
"""
