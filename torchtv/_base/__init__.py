"""Small helpers that every layer uses, and that know none of them."""
