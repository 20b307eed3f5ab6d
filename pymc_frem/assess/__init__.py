"""Tables, intervals and pictures made from results."""
