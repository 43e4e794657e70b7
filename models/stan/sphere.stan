// Directions under von Mises-Fisher laws, and the matrices with sums that are fixed.
data {
  real kappa;
}
parameters {
  unit_vector[3] direction;
  real x;
  row_stochastic_matrix[2, 3] rows_of;
  column_stochastic_matrix[3, 2] columns_of;
  sum_to_zero_matrix[3, 3] table;
  complex w;
  tuple(real<lower=0>, simplex[2]) pair;
}
model {
  target += kappa * direction[3];
  x ~ normal(direction[3], 1);
  for (i in 1:2) {
    rows_of[i]' ~ dirichlet([2, 3, 4]');
    columns_of[, i] ~ dirichlet([2, 3, 4]');
  }
  to_vector(table) ~ std_normal();
  [get_real(w), get_imag(w)] ~ normal([1, 2], 1);
  pair.1 ~ gamma(3, 1);
  pair.2 ~ dirichlet([2, 3]');
}
