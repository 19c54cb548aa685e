"""From a job and the files that it names to a checked description of the site. Runs on rank 0."""
