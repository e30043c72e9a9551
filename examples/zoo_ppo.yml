# RL Zoo hyperparameters. See docs/your-agent.md.
aocsi/trap-scores-v0:
  policy: MlpPolicy
  n_timesteps: 100000
  n_envs: 4
  n_steps: 250
  batch_size: 250
  gamma: 0.95
  gae_lambda: 0.5
  learning_rate: 0.002
  normalize: true
