"""A sample of the surrogate: where it may go, how it is drawn, and its score samples.

Hundreds of short Hamiltonian chains start at the draws, and bounce off the bounds and off each straight piece of a
constraint. They give up to 262,144 draws. The score samples follow vector fields that run along the walls, so the
identity holds there. Inside a curved constraint there are no score samples, and the sample is counted.

A region beyond a plane or a quadric that holds much of the sample and none of the draws is a cut that nobody declared.
It is fenced off just inside the outermost draws. Where the evidence is weaker, that mass joins the band.
"""
