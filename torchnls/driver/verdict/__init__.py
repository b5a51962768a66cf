"""The verdict on an end: which `Status` a problem gets.

The tests in `methods/stopping/` run inside the iteration, and settle most problems. Where they cannot tell, they
leave the code `DOUBTFUL`, and a `Verdict` looks closer, with evaluations of the function around x.
"""
