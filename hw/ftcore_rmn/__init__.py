"""The tracker as separate nodes on a ring of reflective memory: a card, or an ordinary file."""
