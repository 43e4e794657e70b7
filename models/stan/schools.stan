// Eight schools, with an offset and a multiplier in place of a standardised effect.
data {
  int J;
  vector[J] y, se;
}
parameters {
  real mu;
  real<lower=0> tau;
  vector<offset=mu, multiplier=tau>[J] theta;
}
model {
  mu ~ normal(0, 5);
  tau ~ cauchy(0, 5);
  theta ~ normal(mu, tau);
  y ~ normal(theta, se);
}
generated quantities {
  real difference = theta[1] - theta[2];
  real best = max(theta);
}
