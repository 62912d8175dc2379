"""Tables as people keep them: files, dates, results and ids, before they are data for a model."""
