"""The rules that move one row of parameters after a case, and fading."""
