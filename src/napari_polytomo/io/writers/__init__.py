"""The text of each export format. `io.export` chooses among them and writes the file."""
