"""The configuration file: its tables, and their meaning once the models are known."""
