"""Users' tables to checked arrays, spells and history."""
