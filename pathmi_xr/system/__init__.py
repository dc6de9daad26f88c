"""A network lowered to a `ReactionSystem`, and what its structure and its schedule imply."""
