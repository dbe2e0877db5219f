"""Models that hold no decision, analysed and simulated."""
