"""What a fit can and cannot say, before it starts and once it ends."""
