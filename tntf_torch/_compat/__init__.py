"""What only released programs and stored files need."""
