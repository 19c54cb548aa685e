"""The selection methods; `registry` lists them."""
