"""Whether data meet a model's assumptions."""
