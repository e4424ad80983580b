"""The duality gap: a proved bound on the error in value, from the output of any method.

Write the objective as Σ gᵢ(Lᵢx), and give each term a dual vector yᵢ, whose *pull* is Lᵢ*yᵢ. If
the pulls cancel, no value is below −Σ gᵢ*(yᵢ). Those of a run cancel only in the limit, so they
are repaired in three moves:

1. `leftover`: a least-squares change cancels them in the few directions that move 2 misses.
2. `absorbers`: one term whose map is cheap to invert takes up all the rest.
3. `routes`: if that leaves the domain of a conjugate, the vectors are mixed with an *anchor*, whose
   pulls cancel too and which lies inside. For norms the anchor is zero, and mixing is scaling.

How the moves are chosen affects only how tight the bound is: the result is tested each time.
"""
