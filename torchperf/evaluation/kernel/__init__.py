"""The tuned path: stacks of `Linear` layers, evaluated for many models without calling them."""
