"""What is stored of a fit, and how it is read back."""
