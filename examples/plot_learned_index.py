"""Plot an index-ppo model's index beside Whittle's. Usage: plot_learned_index.py MODEL SCENARIO"""

import sys

import numpy as np
from matplotlib.figure import Figure
from stable_baselines3 import PPO

from aocsi_agents import whittle_index
from aocsi_gym import load_scenario

AGES = 12
scenario = load_scenario(sys.argv[2])
learned = PPO.load(sys.argv[1]).policy.index_table(scenario.n_states, scenario.max_age)
channels = list(dict.fromkeys(scenario.users))
figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
for user_class, channel in enumerate(channels):
    users = [user for user, other in enumerate(scenario.users) if other == channel]
    for axes, table in ((left, learned[users].mean(axis=0)), (right, whittle_index(channel, AGES))):
        for state in range(channel.n_states):
            style = {"color": f"C{user_class}", "linestyle": [":", "--", "-"][state % 3]}
            label = f"users {users[0]}-{users[-1]}, state {state}"
            axes.plot(np.arange(1, AGES + 1), table[state, :AGES], label=label, **style)
left.set(title="Learned index (only the order matters)", xlabel="age")
right.set(title="Whittle index", xlabel="age")
figure.legend(*right.get_legend_handles_labels(), loc="outside right center", frameon=False)
figure.savefig("learned-index.png", dpi=110)
print("wrote learned-index.png")
