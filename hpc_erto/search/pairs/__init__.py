"""The route without pair tables, whose memory is pairs × rank."""
