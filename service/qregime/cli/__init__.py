"""The `qregime` command."""
