"""What a person at a prompt or in a notebook meets: results, their digests, and progress."""
