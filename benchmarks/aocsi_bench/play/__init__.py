"""From one agent, scenario and seed to a row per episode."""
