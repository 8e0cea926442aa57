"""The routes, each a few lines over the layers below."""
