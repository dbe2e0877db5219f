"""The functions that `import qgym` offers: evaluate, solve, compare, train and the rest."""
