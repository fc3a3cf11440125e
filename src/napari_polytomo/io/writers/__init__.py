"""One module for each family of saved formats. `io.export` chooses among those for results."""
