"""What the names of a table's columns mean, in the conventions of the common tools. Letter case does not matter."""

CHAIN = ("chain", ".chain", "chain__", "chain_id", "walker")
DRAW = ("draw", ".draw", "draw__", "iteration", ".iteration", "iter", "iter__")
DIVERGING = ("diverging", "divergent", "divergent__", "numerical_error")  # the last is Turing's
LOG_WEIGHT = ".log_weight"  # reserved by R's posterior package
COBAYA = ("weight", "minuslogpost")  # together they mark Cobaya's chains, whose weights are repeats
WARM_UP = ("warmup", "warm_up", "is_warmup", "tune", "tuning", "burnin", "burn_in")
# From PyMC, nutpie, NumPyro, Turing, emcee and Cobaya.
STATISTICS = (
    *("lp", "logp", "log_prob", "log_density", "logpost", "logprior", "loglikelihood", "logjoint"),
    *("minuslogpost", "minuslogprior", "chi2", "potential_energy", "energy", "energy_error", "max_energy_error"),
    *("hamiltonian_energy", "hamiltonian_energy_error", "max_hamiltonian_energy_error"),
    *("step_size", "stepsize", "step_size_bar", "nom_step_size", "n_steps", "num_steps", "n_leapfrog"),
    *("tree_depth", "treedepth", "acceptance_rate", "accept_stat", "accept_prob", "is_accept", "accepted"),
)


def is_bookkeeping(name: str) -> bool:
    """Say whether a column labels the rows instead of holding draws."""
    return name.casefold() in (*CHAIN, *DRAW, "") or name.startswith("Unnamed: ")


def is_statistic(name: str) -> bool:
    """Say whether a column looks like one of the sampler's own."""
    return name.casefold().partition("__")[0] in STATISTICS or name.endswith("__")
