"""Keep users' and plugins' text as text on a terminal."""


def printable(text: str) -> str:
    """Spell out control characters, so that they cannot move the cursor or forge a line."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
