"""``Results``, and its folder."""
