"""Turn public topology files into scenarios."""
