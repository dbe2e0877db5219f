# For each environment, the settings that differ from the defaults of search.
{}
