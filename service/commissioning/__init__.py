"""From a model and some exports to a tuned sensor: what `init`, `check`, `tune` and `compare` do."""
