"""From what a user offers to an agent that each run can build."""
