"""Running jobs and sweeps, here or through one of Hydra's launchers."""
