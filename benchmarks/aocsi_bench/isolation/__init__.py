"""Taking a user's code to the process of a run, and seeding it there."""
