"""The one place that picks the model, the instrument and the prior for a record."""
