"""`--report`: one HTML page that shows what was done to each file."""
