"""Which server gets each job."""
