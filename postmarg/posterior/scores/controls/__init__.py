"""Stein control variates, which take the noise out of score samples.

The functions φ of `regression` come in nested sets, and held-out error picks how many to use. They are 1 and u_j; those
times the normal score z of the quantity; the other coordinates u_k; 1 and u_j times z² − 1, and times hat functions of
z; and a few for curved ridges and for hyperparameters. Which coordinates give controls depends on the dimension:

- Up to 12, all of them.
- Beyond that, the 8 whose gradients correlate most with the noise, and the summed controls of each named vector.
- With a table z of two to four effects for each group, 12 in place of 8. Also Σ_j z_kj g_lj and Σ_j g_lj, over the
  groups j that the quantity does not depend on.
- From 13 to 400, also one weighted sum of all the gradients, which regresses the quantity on them.
- Over 400, also up to 24 that correlate with the quantity.

If the score samples are still noisy, a parameter of a model with up to 32 coordinates, or a hyperparameter of one with
up to 200, gets a further fit on up to 800 controls of the second and third order. That is kept if it halves the noise.
Coefficients are fitted on 2000 (n / 2000)^0.4 of the n draws, with outer draws taken more often and weighted down.
"""
