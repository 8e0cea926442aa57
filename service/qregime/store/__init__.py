"""Everything that is kept, in SQLite or PostgreSQL. Functions take the connection of their caller's transaction."""
