"""The joint density of two quantities: a tensor log-spline on a plane that straightens their draws.

1. The plane's order and scale are those under which the draws are likeliest if v is normal. Where that is in doubt, as
   on crossing ridges, coarse fits are compared by their held-out likelihood. If the draws show a straight edge, as
   ordered values and shares do, the second quantity is measured by its place within that edge.
2. The gradients along two coordinates are a score sample h of their joint marginal. For two functions with Jacobian J
   it is J⁻ᵀ (g − ∇ log |det J|).
3. A tensor log-spline η, of about 25 × 25 cubic B-splines at 4,000 draws, maximises

       Σ η − n ∫ exp(η) − ½ Σ (h − ∇η)ᵀ Ω (h − ∇η) − ½ λ ∫ |∇³η|²,

   where Ω is the local precision of h, and λ maximises the Laplace evidence.
4. Its errors are those of the first marginal, batch means through the sandwich formula, the bias that the penalty
   expects, the distance to a fit with a thirtieth of the penalty, and terms for kinks and hidden features.
5. Under the fit, the cdf of x and that of v given x are independent and uniform. Their square is cut into eight strips,
   in each direction, which go end to end through the audit. If it fails, the fit is tried with 1.7 times the knots, on
   a second plane, and then from the draws alone. Far more mass than chance allows outside the draws' hull is a flag.
6. The mass above a contour is compared with the share of the draws above it, each under the fit without its own batch,
   which one Newton step gives. From draws alone the contour is moved to within 1.5 errors of that share, since
   smoothing shifts it. A region is flagged at 4.5 errors, or from draws alone at up to 3% of the mass more.
"""
