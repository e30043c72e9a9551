"""The pair relaxation: an upper bound below the Lagrangian, which any multipliers prove."""
