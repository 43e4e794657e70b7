// A normal sample with an unknown covariance matrix.
data {
  int N, K;
  array[N] vector[K] y;
}
parameters {
  vector[K] mu;
  cov_matrix[K] Sigma;
}
model {
  Sigma ~ inv_wishart(K + 1, identity_matrix(K));
  y ~ multi_normal(mu, Sigma);
}
generated quantities {
  vector[K] sds = sqrt(diagonal(Sigma));
  real rho = Sigma[1, 2] / (sds[1] * sds[2]);
  real slope = Sigma[1, 2] / Sigma[1, 1];
}
