// y ~ x + (1 | person) + (1 | item), Bernoulli, in the layout of brms.
data {
  int N, K, N_1, N_2;
  array[N] int Y, J_1, J_2;
  matrix[N, K] X;
}
transformed data {
  vector[K] means_X = X' * rep_vector(1.0 / N, N);
  matrix[N, K] Xc = X - rep_matrix(means_X', N);
}
parameters {
  vector[K] b;
  real Intercept;
  vector<lower=0>[1] sd_1;
  array[1] vector[N_1] z_1;
  vector<lower=0>[1] sd_2;
  array[1] vector[N_2] z_2;
}
transformed parameters {
  vector[N_1] r_1_1 = sd_1[1] * z_1[1];
  vector[N_2] r_2_1 = sd_2[1] * z_2[1];
}
model {
  target += bernoulli_logit_glm_lpmf(Y | Xc, Intercept + r_1_1[J_1] + r_2_1[J_2], b);
  target += student_t_lpdf(Intercept | 3, 0, 2.5) + student_t_lpdf(append_row(sd_1, sd_2) | 3, 0, 2.5);
  target += std_normal_lpdf(z_1[1]) + std_normal_lpdf(z_2[1]);
}
generated quantities {
  real b_Intercept = Intercept - dot_product(means_X, b);
  vector[K] odds_ratio = exp(b);
  vector[N_2] p_item = inv_logit(Intercept + r_2_1);
  real icc = square(sd_1[1]) / (square(sd_1[1]) + square(sd_2[1]) + square(pi()) / 3);
}
