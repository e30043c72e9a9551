"""Agent specs: from what a user passes as an agent to one that each run can build."""
