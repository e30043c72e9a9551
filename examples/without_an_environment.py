"""Drive a learner from your own simulator or radio, then save it and carry on."""

import numpy as np

from aocsi_agents import Problem, load_agent, make_agent

rng = np.random.default_rng(0)
on_share = np.array([0.2, 0.9, 0.5, 0.8])  # stands in for real channels
csi, aocsi = np.zeros(4, int), np.ones(4, int)

agent = make_agent("pooled-mgf", Problem(rates=[[0, 1]] * 4, budget=2))
for _ in range(2000):
    served = agent.schedule(csi, aocsi) == 1
    csi = np.where(served, rng.random(4) < on_share, csi)
    aocsi = np.where(served, 1, aocsi + 1)

agent.save("learner.npz")
print("next mask:", load_agent("learner.npz").schedule(csi, aocsi))
