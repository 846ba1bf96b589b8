"""Filling gaps: in slots, which a decoder writes, or by a search over fills that are written from left to right."""
