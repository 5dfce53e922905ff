"""How particles move and are weighed: one flow for each kind of model, all run by `smc.sweep`."""
