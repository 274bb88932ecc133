"""What `fusefs.open` and `ZarrStore` are made of."""
