"""Running chains: what one draw is, how warm-up sets it up, and how draws become a posterior."""
