// y ~ x + (1 + x | group), in the layout and with the names that brms uses.
functions {
  matrix correlated(matrix z, vector scales, matrix root) {
    return transpose(diag_pre_multiply(scales, root) * z);
  }
}
data {
  int N, K, N_1, M_1;
  vector[N] Y;
  matrix[N, K] X;
  array[N] int J_1;
  matrix[N, M_1] Z;
}
transformed data {
  vector[K] means_X;
  matrix[N, K] Xc;
  for (k in 1:K) {
    means_X[k] = mean(X[, k]);
    Xc[, k] = X[, k] - means_X[k];
  }
}
parameters {
  vector[K] b;
  real Intercept;
  real<lower=0> sigma;
  vector<lower=0>[M_1] sd_1;
  matrix[M_1, N_1] z_1;
  cholesky_factor_corr[M_1] L_1;
}
transformed parameters {
  matrix[N_1, M_1] r_1 = correlated(z_1, sd_1, L_1);
  vector[N_1] r_1_1 = r_1[, 1];
  vector[N_1] r_1_2 = r_1[, 2];
  real lprior = student_t_lpdf(Intercept | 3, 0, 2.5) + student_t_lpdf(sigma | 3, 0, 2.5)
                + student_t_lpdf(sd_1 | 3, 0, 2.5) + lkj_corr_cholesky_lpdf(L_1 | 1);
}
model {
  target += normal_id_glm_lpdf(Y | Xc, Intercept + rows_dot_product(r_1[J_1], Z), b, sigma);
  target += lprior + std_normal_lpdf(to_vector(z_1));
}
generated quantities {
  real b_Intercept = Intercept - dot_product(means_X, b);
  corr_matrix[M_1] Cor_1 = multiply_lower_tri_self_transpose(L_1);
  vector<lower=-1, upper=1>[choose(M_1, 2)] cor_1;
  for (k in 2:M_1) {
    for (j in 1:(k - 1)) cor_1[choose(k - 1, 2) + j] = Cor_1[j, k];
  }
  real y_new = normal_rng(b_Intercept, sigma);
}
