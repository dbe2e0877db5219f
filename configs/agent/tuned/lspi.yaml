# One set of settings serves every environment.
{}
