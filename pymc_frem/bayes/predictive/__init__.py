"""What an SRN simulates besides its data's whole paths: forecasts with no data, and single steps."""
