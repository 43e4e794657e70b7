// Every constraint, each under a law whose marginals are known.
data {
  vector[2] floors;
  real rate;
}
transformed data {
  real shift = uniform_rng(1, 2);
}
parameters {
  vector<lower=floors>[2] above;
  real<upper=-3> below;
  array[2, 2] real<lower=1, upper=3> between;
  real<offset=10, multiplier=3> scaled;
  real<lower=0, upper=1> first;
  real<lower=0, upper=1 - first> second;
  real<lower=scaled> later;
  real<lower=0> spread;
  array[2] vector<offset=scaled, multiplier=sqrt(spread)>[2] effect;
  ordered[3] sorted;
  positive_ordered[2] waits;
  array[2] simplex[3] shares;
  sum_to_zero_vector[3] centred;
  cholesky_factor_corr[3] L;
  corr_matrix[3] R;
  cov_matrix[2] S;
  cholesky_factor_cov[3, 2] T;
  real<lower=fmax(sin(5 * first), 0)> odd;
  real moved;
  vector[0] nothing;
}
transformed parameters {
  real total = rate * sum(above - floors);
}
model {
  above - floors ~ gamma(3, rate);
  -3 - below ~ gamma(3, 1);
  (to_vector(to_matrix(between)) - 1) / 2 ~ beta(3, 5);
  scaled ~ normal(10, 2);
  [first, second, 1 - first - second]' ~ dirichlet([2, 3, 4]');
  later - scaled ~ gamma(30, 10);
  spread ~ inv_gamma(5, 5);
  for (i in 1:2) effect[i] ~ normal(scaled, sqrt(spread));
  sorted ~ std_normal();
  waits ~ exponential(1);
  shares[1] ~ dirichlet([2, 3, 4]');
  shares[2] ~ dirichlet([6, 3, 2]');
  centred ~ std_normal();
  L ~ lkj_corr_cholesky(3);
  R ~ lkj_corr(3);
  S ~ wishart(8, identity_matrix(2));
  diagonal(T) ~ gamma(4, 1);
  [T[2, 1], T[3, 1], T[3, 2]] ~ normal([1, 2, 3], 1);
  odd - fmax(sin(5 * first), 0) ~ gamma(3, 1);
  moved ~ normal(shift, 1);
}
generated quantities {
  matrix[3, 3] C = multiply_lower_tri_self_transpose(L);
  real share_of_above = (above[1] - floors[1]) / sum(above - floors);
  real bent = asinh(scaled / 10);
  real replicate = normal_rng(scaled, 1);
  real jittered = scaled + normal_rng(0, 0.01);
}
