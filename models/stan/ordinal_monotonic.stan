// y ~ x + mo(dose), cumulative logit, in the layout of brms.
data {
  int N, K, nthres, Jmo;
  array[N] int Y, Xmo_1;
  matrix[N, K] X;
}
transformed data {
  vector[K] means_X = X' * rep_vector(1.0 / N, N);
  matrix[N, K] Xc = X - rep_matrix(means_X', N);
}
parameters {
  vector[K] b;
  ordered[nthres] Intercept;
  simplex[Jmo] simo_1;
  vector[1] bsp;
}
transformed parameters {
  real disc = 1;
}
model {
  vector[Jmo + 1] steps = Jmo * append_row(0, cumulative_sum(simo_1));
  target += ordered_logistic_lpmf(Y | Xc * b + bsp[1] * steps[Xmo_1], Intercept);
  target += student_t_lpdf(Intercept | 3, 0, 2.5) + dirichlet_lpdf(simo_1 | rep_vector(1, Jmo));
}
generated quantities {
  vector[nthres] b_Intercept = Intercept + dot_product(means_X, b);
}
