"""Reading columns and numbers from tables, in whatever format they were saved."""
