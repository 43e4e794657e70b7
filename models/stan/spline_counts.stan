// y ~ s(x), negative binomial, in the layout of brms.
data {
  int N, knots;
  array[N] int Y;
  matrix[N, 1] Xs;
  matrix[N, knots] Zs;
}
parameters {
  real Intercept;
  vector[1] bs;
  vector[knots] zs_1_1;
  vector<lower=0>[1] sds_1;
  real<lower=0> shape;
}
transformed parameters {
  vector[knots] s_1_1 = sds_1[1] * zs_1_1;
}
model {
  target += neg_binomial_2_log_lpmf(Y | Intercept + Xs * bs + Zs * s_1_1, shape);
  target += student_t_lpdf(Intercept | 3, 0, 2.5) + student_t_lpdf(sds_1 | 3, 0, 2.5);
  target += std_normal_lpdf(zs_1_1) + inv_gamma_lpdf(shape | 0.4, 0.3);
}
generated quantities {
  real b_Intercept = Intercept;
  vector[5] fitted = exp(Intercept + Xs[1:5] * bs + Zs[1:5] * s_1_1);
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = neg_binomial_2_log_lpmf(Y[n] | Intercept + Xs[n] * bs + Zs[n] * s_1_1, shape);
}
