"""How far the estimates could be off. Each method here calls `learn` with other weights."""
