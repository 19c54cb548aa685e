"""What a set of arrays resolves: the sensitivities, Rc, R and the posterior error. Nothing here reads a file."""
