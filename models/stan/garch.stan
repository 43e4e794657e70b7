// GARCH(1, 1), whose bound on one parameter depends on another.
data {
  int T;
  vector[T] r;
}
parameters {
  real mu;
  real<lower=0> alpha0;
  real<lower=0, upper=1> alpha1;
  real<lower=0, upper=1 - alpha1> beta1;
}
model {
  vector[T] variance = rep_vector(1, T);
  for (t in 2:T) variance[t] = alpha0 + alpha1 * square(r[t - 1] - mu) + beta1 * variance[t - 1];
  r ~ normal(mu, sqrt(variance));
}
generated quantities {
  real persistence = alpha1 + beta1;
  real half_life = log(0.5) / log(persistence);
}
