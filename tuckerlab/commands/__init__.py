"""What the longer commands of ``tuckerlab`` do; `tuckerlab.cli` parses their arguments."""
