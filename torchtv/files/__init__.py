"""What a task makes of an `io.Image`: its volumes, dyes, missing samples and metadata."""
