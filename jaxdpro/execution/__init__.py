"""How the bootstrap is carried out: in the caller's program, exactly, or streamed over rows."""
