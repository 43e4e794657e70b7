"""A surrogate fitted to the stored log density, and the functions that give the stored columns.

Each parameter keeps the user's scale, on which its bounds are walls, unless the density goes like a power at a bound or
has a heavy tail. With z the whitened parameters, a = zW + b and t = a / √(1 + a²),

    log q = c + z·s + t·e − ρ(|r|² / 2),        r = (zA + m + tB) exp(k t·v).

This is a normal law, or Student's t by the choice of ρ, which B bends along a ridge and v narrows into a funnel. The
units t level off, so q stays proper. Levenberg–Marquardt fits up to 48 of them under a Cauchy loss, while held-out
draws show that more help. A nearly normal posterior gets a polynomial correction instead.

A stored column is regressed on the same kind of units. One that is over 3% of its sd off at held-out draws is no
function of the parameters, and uses its draws alone. A smaller error joins the band.
"""
