"""Price stop-loss cover on a year of motor claims, and find the capital that the portfolio needs."""

from scipy import stats

from postmarg import sums

# 100 claims a year on average, more variable than Poisson; amounts in thousands.
year = sums.Compound(stats.nbinom(25, 0.2), stats.lognorm(1.2, scale=2))

print("Expected loss            ", year.stop_loss(0))
for retention in (500, 750, 1000, 5000):
    print(f"Cover above {retention:5}: premium {year.stop_loss(retention)}, pays with probability {year.sf(retention)}")
print("99.5% value at risk      ", year.quantile(0.995))
print("99% expected shortfall   ", year.expected_shortfall(0.99))
print("Far tail, by simulation  ", year.sf(5000, method="asmussen_kroese", rng=1))

year.plot().figure.savefig("aggregate-claims.png", dpi=120)
