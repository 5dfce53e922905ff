"""Sequential assimilation, a window at a time (Tang and Malleson 2022, section 6.1).

A window is an ordinary problem for the sampler: the model with another start and a shifted clock. The schemes
differ in what they carry from one window to the next: a fitted distribution (`boundary`), or particles that
are weighted and resampled (`tempering`) or repaired (`repair`), and then moved (`moving`).
"""

from polyabm.assimilation.stream import Assimilation

__all__ = ["Assimilation"]
