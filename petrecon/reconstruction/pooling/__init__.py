"""Many short frames: neighbours that look alike are reconstructed as one pool, and then told apart again."""
