"""The layers in the shapes that other libraries expect."""
