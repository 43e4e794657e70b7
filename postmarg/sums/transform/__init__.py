"""Deterministic methods for independent terms and compound sums, by inverting their transform.

A lower tail is the upper tail of −S. For an upper tail at x, the method "fft" takes these steps.

1. Atoms are added exactly: from a list if they are few, or on their own lattice if they share a unit. So are the
   outcomes with just one claim other than zero, which carry the claims' own jumps and spikes.
2. A claim so large that it puts the sum above x by itself is cut off, and its effect is added exactly.
3. The rest are tilted exponentially towards x. Rounding error then stays small beside the answer, for heavy tails as
   well as light ones.
4. The grid covers the window outside which Chernoff's bound leaves under 1e-15 of the tilted mass, so nothing wraps
   around. A `grid_size` too small for that shows in the error.
5. Claims are moved to the grid with their mean kept, at three step sizes. Richardson's extrapolation gives the value.
   The error is the largest change between steps near x.

Points share a grid until one would be served much better by its own. It aims at a relative error of 1e-7, and goes past
2¹⁶ points only while the error is over 2e-4. `rel_error` replaces both.
"""
