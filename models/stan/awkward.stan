// A simplex in an array of tuples, a narrow parameter far from zero, and smooth functions with no short formula.
data {
  real centre;
}
parameters {
  array[1] tuple(real<lower=0>, simplex[3]) t;
  real x;
  real date;
}
model {
  t[1].1 ~ exponential(1);
  x ~ std_normal();
  date ~ normal(centre, 0.001);
}
generated quantities {
  real probability = Phi(x);
  real hazard = 1 - exp(-exp(x / 3));
}
