"""All that decides a status. Methods propose, and `judge` alone says what was found."""
