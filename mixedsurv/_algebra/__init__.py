"""Arrays, derivatives and factorisations; nothing here knows of models."""
