"""The parts of `qgym.plan`. docs/plan.md has the method."""
