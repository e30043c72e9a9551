"""Rollouts: playing one agent on one scenario and seed, which gives a row for each episode."""
