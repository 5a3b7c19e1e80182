"""Small things that every layer uses, and that use nothing else of ftcore."""
