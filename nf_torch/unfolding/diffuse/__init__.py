"""The diffuse rest of a channel: what a few paths leave."""
