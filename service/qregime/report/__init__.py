"""One self-contained page about a model, made from its stored summaries."""
