"""Where in a chart a model's inputs and treatments are, and the searches that ask for them."""
