"""The leaping filter, which gives values alone, for counts too large to simulate event by event."""
