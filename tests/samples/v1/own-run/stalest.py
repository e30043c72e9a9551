def stalest(obs, budget):
    state, age = obs.reshape(2, -1)
    return (-100 * state - age).argsort(kind="stable").argsort() < budget
