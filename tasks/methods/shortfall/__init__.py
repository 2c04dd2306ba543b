"""Multivariate shortfall risk (Armenti, Crépey, Drapeau and Papapantoleon 2016).

The allocation m is the cheapest with E[ℓ(X − m)] ≤ c. Each scheme gives that expectation and its
derivatives, and one solver serves them all. X is the positions' losses times `factors`, which are
1 unless a shock is being studied.
"""
