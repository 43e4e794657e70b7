"""Stein control variates, which take the noise out of score samples."""
