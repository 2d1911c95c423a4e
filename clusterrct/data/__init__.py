"""Private: files, frames, columns and labels."""
