"""The Lagrangian relaxation: backward induction for one user, and the search for the price."""
