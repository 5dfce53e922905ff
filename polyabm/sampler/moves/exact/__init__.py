"""Where independent components have few joint states: parameters on their exact likelihood, and whole paths.

`marginal` is the density of the parameters with those components summed out, and `rest` that of any others
given their trajectory. The `mover` steps on them, with the `proposals` that warm-up fits.
"""
