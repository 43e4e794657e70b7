// Three normal components, in the order of their means.
data {
  int N;
  vector[N] y;
}
parameters {
  simplex[3] share;
  ordered[3] mu;
  vector<lower=0>[3] sigma;
}
model {
  mu ~ normal([-4, 0, 4], 1);
  sigma ~ lognormal(0, 0.3);
  for (n in 1:N) target += log_sum_exp(log(share) - log(sigma) - square((y[n] - mu) ./ sigma) / 2);
}
generated quantities {
  real centre = dot_product(share, mu);
}
