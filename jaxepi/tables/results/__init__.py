"""Result tables: written in one of the `formats`, and put in their `folder` all at once."""
