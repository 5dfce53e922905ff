"""Moves of agents that never act, and that only detectors observe: births, deaths and shifts of roots.

The data fix little but the product of the number of agents, their rate of detection and the area that a
detector reaches. So the parameters move with the agents. Warm-up regresses those that leave the weights alone
on the others, on the log of the number of agents, and on the log of all that the detectors hear. Most moves
then keep that regression's residuals, which does nearly as well as integrating those parameters out. Such a
shear has a Jacobian of 1, and each move is a Metropolis-Hastings step, so they are exact whatever was learnt.
"""
