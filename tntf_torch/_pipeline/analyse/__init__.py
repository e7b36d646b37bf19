"""What is this picture? Its valid pixels, noise, kernel and scale, and the jobs that will restore it."""
