"""Conditional Monte Carlo: the law of a quantity along one coordinate, given the rest of each draw.

1. `approximation` finds a law for each draw. Two evaluations of the model's gradient give it if it is normal, and five
   more give a polynomial score if it is not. Groups that are independent given the rest move in the same evaluations;
   past 64 that cannot, the draws are thinned. With stored gradients alone, it is normal and comes from a regression.
   `latent` moves all the effects at once instead.
2. The terms are smooth functions of τ and a few other coordinates, so at each of about 60 points they are regressed on
   `controls`.
3. A cubic spline joins the logs of those estimates, on an asinh scale that is centred on the narrowest laws.

The coordinate is the one that gives the widest laws, among those in which the quantity is linear, or else monotone.
"""
