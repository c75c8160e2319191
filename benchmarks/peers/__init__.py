"""torch_fbgvi against other tools, on posteriors from posteriordb."""
