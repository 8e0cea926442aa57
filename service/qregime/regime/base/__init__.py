"""What every step uses: errors, documents, labels, limits and linear algebra."""
