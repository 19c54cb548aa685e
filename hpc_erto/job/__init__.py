"""What the user typed: the job's schema, and reading it."""
