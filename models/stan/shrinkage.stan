// A regression with the R2D2 prior of Zhang, Naughton, Bondell and Reich (2022), in the layout of brms.
data {
  int N, K;
  vector[N] Y;
  matrix[N, K] X;
}
parameters {
  vector[K] zb;
  real Intercept;
  real<lower=0, upper=1> R2D2_R2;
  simplex[K] R2D2_phi;
  real<lower=0> sigma;
}
transformed parameters {
  vector[K] b;
  real R2D2_tau2 = square(sigma) * R2D2_R2 / (1 - R2D2_R2);
  vector<lower=0>[K] sdb = sqrt(R2D2_phi * R2D2_tau2);
  b = zb .* sdb;
}
model {
  target += normal_id_glm_lpdf(Y | X, Intercept, b, sigma) + std_normal_lpdf(zb);
  target += beta_lpdf(R2D2_R2 | 2, 2) + dirichlet_lpdf(R2D2_phi | rep_vector(2, K));
  target += student_t_lpdf(Intercept | 3, 0, 2.5) + student_t_lpdf(sigma | 3, 0, 2.5);
}
