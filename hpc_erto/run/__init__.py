"""The stages of a run, from a job to the files in its folder."""
